import { isDeepStrictEqual } from "node:util";
import {
  type ClaimMapping,
  type ClaimSource,
  DEFAULT_CLAIM_MAPPING,
  MAPPED_FIELDS,
  type MappedField,
} from "../token/claim-mapping.js";
import { writtenPath } from "./fixes/claim-search.js";
import { quote } from "./format.js";

export interface MappingReport {
  readonly field: MappedField;
  /** In words. */
  readonly source: string;
}

/** The mappings that are not the default. */
export function describeMappings(mapping: ClaimMapping): MappingReport[] {
  return MAPPED_FIELDS.filter((field) => !isDeepStrictEqual(mapping[field], DEFAULT_CLAIM_MAPPING[field])).map(
    (field) => ({ field, source: describeSource(mapping[field]) }),
  );
}

export function describeSource(source: ClaimSource): string {
  if (source.kind === "cel") return `cel ${quote(source.expression)}`;
  return source.paths.map((path) => quote(writtenPath(path))).join(", ");
}
