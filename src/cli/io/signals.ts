/** Resolves at the first SIGTERM or SIGINT. Later ones are ignored: npm and shells often pass one signal on twice. */
export function stopSignal(): Promise<NodeJS.Signals> {
  return new Promise((resolve) => {
    process.on("SIGTERM", resolve).on("SIGINT", resolve);
  });
}
