import { MAX_PASTED_LENGTH } from "../../explain/unwrap-token.js";
import { decodeText } from "../../util/text.js";

/** What was pasted or piped in. Past the bound it stops reading: that much is too long for a token, and fails as such. */
export async function readPasted(): Promise<string> {
  if (process.stdin.isTTY) process.stderr.write("Paste the token, then press Enter and Ctrl-D.\n");
  const chunks: Buffer[] = [];
  let size = 0;
  for await (const chunk of process.stdin) {
    chunks.push(chunk);
    size += chunk.length;
    // Twice, for UTF-16.
    if (size > 2 * MAX_PASTED_LENGTH) break;
  }
  const bytes = Buffer.concat(chunks);
  return decodeText(bytes) ?? bytes.toString("latin1");
}
