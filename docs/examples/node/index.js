// node-postgres: a pool, an identity for each transaction, and a denied write.

import pg from "pg";

const INSUFFICIENT_PRIVILEGE = "42501";

const pool = new pg.Pool({ connectionString: process.env.DATABASE_URL, max: 2 });

async function actingAs(user, work) {
  const client = await pool.connect();
  try {
    await client.query("BEGIN");
    await client.query("SELECT cc_act_as($1)", [user]);
    const result = await work(client);
    await client.query("COMMIT");
    client.release();
    return result;
  } catch (error) {
    // A connection that cannot roll back is closed, so that nobody inherits its transaction.
    await client.query("ROLLBACK").then(() => client.release(), client.release);
    throw error;
  }
}

for (const user of ["ana", "ben"]) {
  try {
    await actingAs(user, (client) => client.query("INSERT INTO notes VALUES ('handbook', $1)", [`Note by ${user}`]));
    console.log(`${user} wrote a note`);
  } catch (error) {
    if (error.code !== INSUFFICIENT_PRIVILEGE) throw error;
    console.log(`${user} may not write`);
  }
}

for (const user of ["ana", "ben"]) {
  const { rows } = await actingAs(user, (client) => client.query("SELECT body FROM notes ORDER BY body"));
  console.log(`${user} reads: ${rows.map((row) => row.body).join(", ")}`);
}

await pool.query("SELECT body FROM notes").catch((error) => console.log(`with no identity: error ${error.code}`));

await pool.end();
