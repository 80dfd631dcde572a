import { isDeepStrictEqual } from "node:util";
import {
  type ClaimMapping,
  type ClaimSource,
  DEFAULT_CLAIM_MAPPING,
  LIST_FIELDS,
  type MappedField,
  SINGLE_FIELDS,
} from "../token/claim-mapping.js";
import { quote } from "./words.js";

export interface MappingReport {
  readonly field: MappedField;
  /** In words. */
  readonly source: string;
}

/** The mappings that are not the default. */
export function describeMappings(mapping: ClaimMapping): MappingReport[] {
  return [...SINGLE_FIELDS, ...LIST_FIELDS]
    .filter((field) => !isDeepStrictEqual(mapping[field], DEFAULT_CLAIM_MAPPING[field]))
    .map((field) => ({ field, source: describeSource(mapping[field]) }));
}

export function describeSource(source: ClaimSource): string {
  if (source.kind === "cel") return `cel ${quote(source.expression)}`;
  return source.paths.map((path) => quote(path.length === 1 ? path[0] : path)).join(", ");
}
