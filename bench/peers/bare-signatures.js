// The floor for new tokens: crypto.verify in a loop. `GET /SECONDS` runs it, and answers with the checks a second.
import { createServer } from "node:http";
import { costOf } from "../support/measure.js";
import { decodedParts, signatureCheck } from "../support/signatures.js";
import { signerFor, tokenSet } from "../support/tokens.js";

const { alg, count } = JSON.parse(process.argv[2]);
const microseconds = costOf(tokenSet(alg, count).list().map(decodedParts), signatureCheck(signerFor(alg)));

const server = createServer((request, response) => {
  response.setHeader("connection", "close").end(String(1e6 / microseconds(Number(request.url.slice(1)))));
});
server.listen(0, "127.0.0.1", () => console.log(`listening ${server.address().port}`));
