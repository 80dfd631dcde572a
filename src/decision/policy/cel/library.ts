import { type CelEnv, type CelValue, celEnv, isCelError } from "@bufbuild/cel";
import { strings } from "@bufbuild/cel/ext";

/** The functions as the library has them, before any is replaced. */
export const library: CelEnv["funcs"] = celEnv({ funcs: strings }).funcs;

/** Lets a replacement leave to the library the cases that it gets right. */
export function callLibrary(name: string, args: CelValue[], target?: CelValue): CelValue {
  const result = library.find(name)?.call(0, target, args);
  if (result === undefined) throw new Error(`${name} does not take these arguments`);
  if (isCelError(result)) throw result;
  return result;
}
