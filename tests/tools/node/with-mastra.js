import assert from "node:assert/strict";
import { PgVector } from "@mastra/pg";
import { actingAs, withIdentity } from "chunk-clearance";

const store = new PgVector({ id: "kb", connectionString: process.env.DATABASE_URL });
withIdentity(store.pool);

const indexName = "kb";
const create = () => store.createIndex({ indexName, dimension: 3, indexConfig: { type: "hnsw" } });
const add = (id, folder) =>
  store.upsert({ indexName, ids: [id], vectors: [[1, 2, 3]], metadata: [{ folder, kind: "note" }] });
const search = async (filter) =>
  (await store.query({ indexName, queryVector: [1, 2, 4], filter })).map((hit) => hit.id);
const seenByEach = (filter) => Promise.all(["ana", "bob", null].map((user) => actingAs(user, () => search(filter))));

const steps = {
  create,
  async use() {
    await Promise.all([actingAs("ana", () => add("open", "wiki")), actingAs("bob", () => add("secret", "vault"))]);
    await assert.rejects(
      actingAs("ana", () => add("forged", "vault")),
      /row-level security/,
    );
    assert.deepEqual(await seenByEach(), [["open"], ["secret"], []]);
    assert.deepEqual(await seenByEach({ folder: "vault" }), [[], ["secret"], []]);
    await actingAs("ana", () => store.deleteVectors({ indexName, filter: { kind: "note" } }));
    await actingAs("ana", () => store.deleteVector({ indexName, id: "secret" }));
    assert.deepEqual(await seenByEach(), [[], ["secret"], []]);
    await assert.rejects(
      actingAs("ana", () => store.truncateIndex({ indexName })),
      /cannot truncate/,
    );
  },
  reset: () => store.deleteIndex({ indexName }).then(create),
};
await steps[process.argv[2]]();
await store.disconnect();
