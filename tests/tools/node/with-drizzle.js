import assert from "node:assert/strict";
import { actingAs, withIdentity } from "chunk-clearance";
import { like } from "drizzle-orm";
import { drizzle } from "drizzle-orm/node-postgres";
import pg from "pg";
import { chunks } from "./schema.js";

const db = drizzle(withIdentity(new pg.Pool({ connectionString: process.env.DATABASE_URL })));

// A query is sent when it is awaited, so that must happen inside actingAs.
const bodies = async (filter) =>
  (await db.select().from(chunks).where(filter).orderBy(chunks.id)).map((row) => row.body);
const add = async (collectionId) => await db.insert(chunks).values({ id: 3, collectionId, body: "new" });

await assert.rejects(
  actingAs("ana", () => add("vault")),
  (error) => error.cause.code === "42501",
);
await actingAs("ana", () => add("wiki"));
assert.deepEqual(await actingAs("ana", bodies), ["open", "new"]);
assert.deepEqual(await actingAs("bob", () => bodies(like(chunks.body, "%e%"))), ["secret"]);
await actingAs("bob", () => db.transaction(async (tx) => await tx.delete(chunks)));
assert.deepEqual(await Promise.all(["ana", "bob", null].map((user) => actingAs(user, bodies))), [
  ["open", "new"],
  [],
  [],
]);
await db.$client.end();
