// Deploys and uses the test token with viem, and prints what viem saw.
// Usage: node viem-token.js HOST:PORT COMPILED_DIR ACCOUNT_INDEX RECIPIENT
import { readFileSync } from "node:fs";
import { ContractFunctionRevertedError, createWalletClient, defineChain, http, publicActions, webSocket } from "viem";
import { mnemonicToAccount } from "viem/accounts";
import NodeWebSocket from "ws";

// Node.js 20 has no WebSocket, and viem's fallback cannot load the old `ws` that CosmJS puts first.
globalThis.WebSocket ??= NodeWebSocket;

const [host, compiled, index, recipient] = process.argv.slice(2);
const abi = JSON.parse(readFileSync(`${compiled}/Token.abi`, "utf8"));
const bytecode = `0x${readFileSync(`${compiled}/Token.bin`, "utf8").trim()}`;
const account = mnemonicToAccount("test test test test test test test test test test test junk", { addressIndex: Number(index) });
const chain = defineChain({
  id: 1337,
  name: "LinSBFT devnet",
  nativeCurrency: { name: "Ether", symbol: "ETH", decimals: 18 },
  rpcUrls: { default: { http: [`http://${host}`], webSocket: [`ws://${host}`] } },
});
const connect = (transport) => createWalletClient({ account, chain, transport, pollingInterval: 100 }).extend(publicActions);
const client = connect(http());

const heads = new Map();
let onHead = () => {};
const watcher = connect(webSocket());
await watcher.transport.subscribe({
  params: ["newHeads"],
  onData: ({ result }) => onHead(heads.set(BigInt(result.number), result.hash)),
  onError: (error) => {
    throw error;
  },
});
const headAt = (number) =>
  new Promise((resolve) => {
    onHead = () => heads.has(number) && resolve(heads.get(number));
    onHead();
  });

const deployed = await client.waitForTransactionReceipt({ hash: await client.deployContract({ abi, bytecode, args: [1000n] }) });
const token = { abi, address: deployed.contractAddress };
const transfer = (amount) => ({ ...token, account, functionName: "transfer", args: [recipient, amount] });
const estimate = await client.estimateContractGas(transfer(7n));
const sent = await client.waitForTransactionReceipt({ hash: await client.writeContract({ ...transfer(7n), gas: estimate }) });
const logs = await client.getContractEvents({ ...token, eventName: "Transfer", args: { to: recipient }, fromBlock: deployed.blockNumber });
const reason = await client.simulateContract(transfer(1000n)).then(
  () => "it did not revert",
  (error) => error.walk((cause) => cause instanceof ContractFunctionRevertedError)?.reason ?? error.message,
);

const report = {
  succeeded: sent.status === "success",
  balance: Number(await client.readContract({ ...token, functionName: "balanceOf", args: [recipient] })),
  logs: logs.map(({ args }) => ({ from: args.from, value: Number(args.value) })),
  estimate: Number(estimate),
  gasUsed: Number(sent.gasUsed),
  block: sent.blockHash,
  announced: await headAt(sent.blockNumber),
  reason,
};
// viem would reconnect a socket that closes, so the process has to be ended.
process.stdout.write(JSON.stringify(report), () => process.exit(0));
