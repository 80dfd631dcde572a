import {
  type CelList,
  type CelMap,
  CelScalar,
  type CelValue,
  celFunc,
  isCelUint,
  listType,
  mapType,
} from "@bufbuild/cel";
import { equals } from "./comparisons.js";

const { BOOL, DOUBLE, DYN, INT, STRING, UINT } = CelScalar;
const LIST = listType(DYN);
const MAP = mapType(DYN, DYN);
const KEYS = [STRING, INT, DOUBLE, UINT, BOOL];

function isIn(wanted: CelValue, list: CelList): boolean {
  for (const item of list) if (equals(wanted, item)) return true;
  return false;
}

function found(value: CelValue | undefined): CelValue {
  if (value === undefined) throw new Error("there is no such key or index");
  return value;
}

/** The library alone reads `list[true]` as `list[1]`. */
function itemAt(list: CelList, index: CelValue): CelValue {
  const position = Number(isCelUint(index) ? index.value : index);
  return found(Number.isInteger(position) ? list.get(position) : undefined);
}

/** The library alone does not see that a uint repeats a key. */
function withDistinctKeys(map: CelMap): CelMap {
  const keys = new Set([...map.keys()].map((key) => (isCelUint(key) ? key.value : key)));
  if (keys.size < map.size) throw new Error("a key is repeated");
  return map;
}

export const collections = [
  celFunc("@in", [DYN, LIST], BOOL, isIn),
  // The library's own overlooks a key whose value is null.
  ...KEYS.map((type) => celFunc("@in", [type, MAP], BOOL, (key, map) => map.get(key) !== undefined)),
  ...KEYS.map((type) => celFunc("@index", [MAP, type], DYN, (map, key) => found(map.get(key)))),
  ...[INT, DOUBLE, UINT].map((type) => celFunc("@index", [LIST, type], DYN, itemAt)),
  celFunc("@distinct", [MAP], MAP, withDistinctKeys),
];
