import { fromBinary } from "@bufbuild/protobuf";
import { FileDescriptorProtoSchema } from "@bufbuild/protobuf/wkt";
import { createClient } from "@connectrpc/connect";
import { createGrpcTransport } from "@connectrpc/connect-node";
import { makeGenericClientConstructor, status } from "@grpc/grpc-js";
import { service } from "grpc-health-check";
import { beforeAll, expect, test } from "vitest";
import { ServerReflection as V1 } from "../../../dist/gen/grpc/reflection/v1/reflection_pb.js";
import { ServerReflection as V1Alpha } from "../../../dist/gen/grpc/reflection/v1alpha/reflection_pb.js";
import { collect, grpcClient } from "../../support/grpc.js";
import { startKeyward } from "../../support/keyward.js";
import { failWith, startProvider } from "../../support/provider.js";

let keyward, provider;
beforeAll(async () => {
  provider = await startProvider();
  provider.behave = failWith(500);
  keyward = await startKeyward({ issuers: [provider.issuer({ refresh: { breaker_open: "100ms" } })] });
});

test.each([
  ["v1", V1],
  ["v1alpha", V1Alpha],
])("reflection %s gives a file with all its imports, and goes on after a miss", async (_, version) => {
  async function* requests() {
    yield { messageRequest: { case: "fileContainingSymbol", value: "no.Such" } };
    yield { messageRequest: { case: "fileContainingSymbol", value: "keyward.v1.AuthService.Verify" } };
    yield { messageRequest: { case: "listServices", value: "" } };
  }
  const answers = [];
  for await (const { messageResponse } of createClient(
    version,
    createGrpcTransport({ baseUrl: keyward.url }),
  ).serverReflectionInfo(requests()))
    answers.push(messageResponse.value);
  expect(answers[0].errorCode).toBe(status.NOT_FOUND);
  const files = answers[1].fileDescriptorProto.map((bytes) => fromBinary(FileDescriptorProtoSchema, bytes));
  expect(files[0].name).toBe("keyward/v1/auth.proto");
  expect(files.map(({ name }) => name)).toEqual(
    expect.arrayContaining(["keyward/v1/verify.proto", ...files.flatMap(({ dependency }) => dependency)]),
  );
  expect(answers[2].service.map(({ name }) => name)).not.toContain("keyward.v1.AdminService");
});

test("Health/List gives every service, and the server under the empty name", async () => {
  const health = grpcClient(keyward.address, { Service: makeGenericClientConstructor(service, "Health") });
  const [{ statuses }, own] = [await health.call("List"), await health.call("Check", { service: "" })];
  expect(statuses).toMatchObject({
    "": own,
    "keyward.v1.AuthService": own,
    "envoy.service.auth.v3.Authorization": own,
  });
});

test("a Connect GET whose message is not base64 is the caller's error", async () => {
  const get = (message) =>
    fetch(`${keyward.url}/keyward.v1.AuthService/Health?encoding=json&base64=1&message=${message}`);
  const refused = await get("%21%21");
  expect([refused.status, (await refused.json()).code]).toEqual([400, "invalid_argument"]);
  expect((await get("e30")).status).toBe(200);
});

test("gRPC health follows readiness, from before the first keys to shutdown", async () => {
  const client = grpcClient(keyward.address, { Service: makeGenericClientConstructor(service, "Health") });
  const [whole, unknown] = ["", "no.Such"].map((name) => collect(client.Watch({ service: name })));
  await expect(client.call("Check", { service: "no.Such" })).rejects.toMatchObject({ code: status.NOT_FOUND });
  expect((await client.call("Check")).status).toBe("NOT_SERVING");
  provider.behave = undefined;
  await expect.poll(() => whole.messages.length).toBe(2);
  expect((await client.call("Check", { service: "keyward.v1.AuthService" })).status).toBe("SERVING");
  await keyward.stop();
  await whole.ended;
  expect(whole.messages.map((message) => message.status)).toEqual(["NOT_SERVING", "SERVING", "NOT_SERVING"]);
  expect(unknown.messages).toEqual([{ status: "SERVICE_UNKNOWN" }]);
});
