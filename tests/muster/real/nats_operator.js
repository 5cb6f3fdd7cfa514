// Writes operator.conf, for a NATS server that takes JWTs, and user.creds into this folder.
const crypto = require("node:crypto");
const fs = require("node:fs");

const [OPERATOR, ACCOUNT, SEED, USER] = [14, 0, 18, 20];

// An nkey is its bytes and their CRC-16, in base 32.
function nkey(bytes) {
  let crc = 0;
  for (const byte of bytes) {
    crc ^= byte << 8;
    for (let i = 0; i < 8; i++) crc = ((crc << 1) ^ (crc & 0x8000 ? 0x1021 : 0)) & 0xffff;
  }
  const bits = [...bytes, crc & 255, crc >> 8].map((byte) => byte.toString(2).padStart(8, "0"));
  const letter = (five) => "ABCDEFGHIJKLMNOPQRSTUVWXYZ234567"[parseInt(five.padEnd(5, "0"), 2)];
  return bits
    .join("")
    .match(/.{1,5}/g)
    .map(letter)
    .join("");
}

function identity(role) {
  const { publicKey, privateKey } = crypto.generateKeyPairSync("ed25519");
  const raw = (key, type) => key.export({ format: "der", type }).subarray(-32);
  return {
    privateKey,
    id: nkey([role << 3, ...raw(publicKey, "spki")]),
    seed: nkey([(SEED << 3) | (role >> 2), (role & 3) << 6, ...raw(privateKey, "pkcs8")]),
  };
}

function jwt(issuer, subject, nats) {
  const part = (value) => Buffer.from(JSON.stringify(value)).toString("base64url");
  const claims = { iat: 1, iss: issuer.id, sub: subject.id, nats: { version: 2, ...nats } };
  const text = `${part({ typ: "JWT", alg: "ed25519-nkey" })}.${part(claims)}`;
  return `${text}.${crypto.sign(null, Buffer.from(text), issuer.privateKey).toString("base64url")}`;
}

const [operator, system, account, user] = [OPERATOR, ACCOUNT, ACCOUNT, USER].map(identity);
const unlimited = { subs: -1, data: -1, payload: -1 };
const limits = { ...unlimited, conn: -1, disk_storage: -1, streams: -1, consumer: -1 };
fs.writeFileSync(
  "operator.conf",
  `operator: "${jwt(operator, operator, { type: "operator" })}"
system_account: ${system.id}
resolver: MEMORY
resolver_preload: {
  ${system.id}: "${jwt(operator, system, { type: "account" })}"
  ${account.id}: "${jwt(operator, account, { type: "account", limits })}"
}
`,
);
const block = (name, text) => `-----BEGIN ${name}-----\n${text}\n------END ${name}------\n\n`;
fs.writeFileSync(
  "user.creds",
  block("NATS USER JWT", jwt(account, user, { type: "user", ...unlimited })) +
    block("USER NKEY SEED", user.seed),
);
