// Run by tests/clients/test_tokens_in_clients.py. It reads one JSON argument, and prints its answer as JSON.

import { withIdentity, withToken } from "chunk-clearance";
import { exportJWK, generateKeyPair, SignJWT } from "jose";
import pg from "pg";

/** For each key: its public half, and a token for each set of claims. */
function sign({ keys, claims }) {
  return Promise.all(
    keys.map(async ({ header, jwk }) => {
      const { publicKey, privateKey } = await generateKeyPair(header.alg);
      const token = (payload) =>
        new SignJWT(payload).setProtectedHeader(header).setIssuedAt().setExpirationTime("1h").sign(privateKey);
      return { jwk: { ...(await exportJWK(publicKey)), ...jwk }, tokens: await Promise.all(claims.map(token)) };
    }),
  );
}

/** For each token, all at once: the rows that it reads, or an SQLSTATE. */
async function read({ url, tokens }) {
  const pool = withIdentity(new pg.Pool({ connectionString: url, max: 2 }));
  const rows = () => pool.query("SELECT id FROM chunks ORDER BY id").then(({ rows }) => rows.map((row) => row.id));
  const seen = await Promise.all(tokens.map((token) => withToken(token, rows).catch((error) => error.code)));
  await pool.end();
  return seen;
}

console.log(JSON.stringify(await { sign, read }[process.argv[2]](JSON.parse(process.argv[3]))));
