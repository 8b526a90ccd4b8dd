// Run by tests/clients/test_packages.py, on a table in which ana reads "open" and bob reads "secret".

import assert from "node:assert/strict";
import { after, test } from "node:test";
import { actingAs, stream, withIdentity } from "chunk-clearance";
import pg from "pg";
import QueryStream from "pg-query-stream";

const READ = "SELECT body FROM chunks";
const SEEN = new Map([
  ["ana", ["open"]],
  ["bob", ["secret"]],
  [null, []],
]);
const TURNS = Array.from({ length: 20 }, () => [...SEEN.keys()]).flat();
const connectionString = process.env.DATABASE_URL;
const pool = withIdentity(new pg.Pool({ connectionString, max: 3 }));
after(() => pool.end());

const bodies = (result) => result.rows.map((row) => row.body);

async function eachSeesTheirOwn(read) {
  const seen = await Promise.all(TURNS.map((user) => actingAs(user, read)));
  assert.deepEqual(
    seen,
    TURNS.map((user) => SEEN.get(user)),
  );
}

async function checkedOut(work) {
  const client = await pool.connect();
  try {
    return await work(client);
  } finally {
    client.release();
  }
}

test("pool.query", () => eachSeesTheirOwn(() => pool.query(READ).then(bodies)));

test("callbacks stay with their request", () =>
  eachSeesTheirOwn(
    () =>
      new Promise((resolve) =>
        pool.query("SELECT $1", [1], () => pool.query(READ, (_, result) => resolve(bodies(result)))),
      ),
  ));

test("a transaction of the caller's", () =>
  eachSeesTheirOwn(() =>
    checkedOut(async (client) => {
      await client.query("BEGIN");
      await client.query("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ");
      const result = await client.query({ text: READ, name: "read" });
      await client.query("COMMIT");
      return bodies(result);
    }),
  ));

test("a query stream", () =>
  eachSeesTheirOwn(() =>
    checkedOut((client) =>
      client
        .query(new QueryStream(READ))
        .map((row) => row.body)
        .toArray(),
    ),
  ));

test("one shared client", async () => {
  const client = withIdentity(new pg.Client({ connectionString }));
  await client.connect();
  await eachSeesTheirOwn(() => client.query(READ).then(bodies));
  for (const second of ["bob", null]) {
    await actingAs("ana", () => client.query("BEGIN").then(() => client.query(READ)));
    await assert.rejects(
      actingAs(second, () => client.query(READ)),
      { code: "42501" },
    );
    await client.query("ROLLBACK");
  }
  await client.end();
});

test("a refused write, or an unknown user, leaves the connection fit for the next", () =>
  checkedOut(async (client) => {
    await assert.rejects(
      actingAs("ana", () => client.query("INSERT INTO chunks VALUES (3, 'new', 'vault')")),
      { code: "42501" },
    );
    await assert.rejects(
      actingAs(7, () => client.query(READ)),
      { code: "42704" },
    );
    await assert.rejects(
      actingAs(7, () => client.query(new QueryStream(READ)).toArray()),
      { code: "42704" },
    );
    assert.deepEqual(bodies(await actingAs("bob", () => client.query(READ))), ["secret"]);
  }));

test("a streamed body keeps its user", async () => {
  async function* body() {
    for (const _ of [1, 2]) yield* bodies(await pool.query(READ));
  }
  const [items, seen] = [actingAs("ana", () => stream(body())), []];
  await actingAs("bob", async () => {
    for await (const item of items) seen.push(item, ...bodies(await pool.query(READ)));
  });
  assert.deepEqual(seen, ["open", "secret", "open", "secret"]);
});

test("ids and access groups", async () => {
  const { rows } = await actingAs({ userId: "ana", accessGroups: [7n, "a,b"] }, () =>
    pool.query("SELECT * FROM cc_whoami()"),
  );
  assert.deepEqual(rows[0].access_groups, ["7", "a,b"]);
  for (const bad of [2 ** 53, 1.5, true, {}]) assert.throws(() => actingAs(bad, () => {}), TypeError);
});
