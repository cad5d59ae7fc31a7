// Sends stake with CosmJS, and prints the transaction as CosmJS reads it back.
// Usage: node cosmjs-send.js RPC_URL MNEMONIC RECIPIENT AMOUNT
import { DirectSecp256k1HdWallet } from "@cosmjs/proto-signing";
import { assertIsDeliverTxSuccess, SigningStargateClient } from "@cosmjs/stargate";

const [url, mnemonic, recipient, amount] = process.argv.slice(2);
const wallet = await DirectSecp256k1HdWallet.fromMnemonic(mnemonic);
const [sender] = await wallet.getAccounts();
const client = await SigningStargateClient.connectWithSigner(url, wallet, { broadcastPollIntervalMs: 100 });

const sent = await client.sendTokens(sender.address, recipient, [{ denom: "stake", amount }], { amount: [], gas: "200000" });
assertIsDeliverTxSuccess(sent);
const block = await client.getBlock(sent.height);
// Only the decoder for 0.38 reads events as the plain text that they are.
const transfer = sent.events.findLast((event) => event.type === "transfer");
const moved = transfer.attributes.find((attribute) => attribute.key === "amount").value;
console.log(JSON.stringify({ moved, txs: block.txs.length }));
client.disconnect();
