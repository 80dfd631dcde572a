/** Whose HTTP/2 the tests start Keyward with. vitest.config.js runs the tests of the wire once with each. */
export const HTTP2 = process.env.TEST_HTTP2 ?? "keyward";
/** Config keys. None for the default, so that it is the default that is tested. */
export const WITH_HTTP2 = HTTP2 === "keyward" ? {} : { http2: HTTP2 };
