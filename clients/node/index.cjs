// Says which user the current request is for, and has node-postgres pass that on to the database.

const { AsyncLocalStorage } = require("node:async_hooks");

/** @import * as api from "./types.d.cts" */
/** @typedef {{ text: string, values: (string | string[])[] }} Call */

/** @type {AsyncLocalStorage<Call | undefined>} */
const current = new AsyncLocalStorage();
/** @type {Call} */
const ANONYMOUS = { text: "SELECT cc_act_as_nobody()", values: [] };
const patched = new WeakSet();

// These read no table, and either cannot run in a transaction or must not come after a query.
const CONTROL = new RegExp(
  "^(?:$|(?:begin|start|commit|end|rollback|abort|savepoint|release|vacuum|discard|(?:prepare|set)\\s+transaction" +
    "|(?:create|drop)\\s+database|(?:create|drop|reindex)\\s+(?:\\w+\\s+){1,2}concurrently)\\b([^;]*;\\s*[^\\s;])?)",
  "i",
);
const LEADING_COMMENTS = /^(?:\s|--[^\n]*|\/\*.*?\*\/)*/s;

/** @param {unknown} id */
function text(id) {
  // A number past 2^53 has been rounded, and would name some other user.
  if (typeof id === "string" || typeof id === "bigint" || Number.isSafeInteger(id)) return String(id);
  throw new TypeError("an id must be a string, a bigint or a safe integer");
}

/** @param {api.Identity} identity @returns {Call} */
function actAs({ userId, accessGroups, integration, externalUser, tenant }) {
  /** @type {[string, string | string[]][]} */
  const given = [["user_id", text(userId)]];
  if (accessGroups != null) given.push(["access_groups", accessGroups.map(text)]);
  if (integration != null) given.push(["integration", text(integration)]);
  if (externalUser != null) given.push(["external_user", text(externalUser)]);
  if (tenant != null) given.push(["tenant", text(tenant)]);
  const list = given.map(([name, value], at) => `${name} => $${at + 1}::text${Array.isArray(value) ? "[]" : ""}`);
  return { text: `SELECT cc_act_as(${list.join(", ")})`, values: given.map(([, value]) => value) };
}

/** @type {typeof api.actingAs} */
function actingAs(user, work) {
  return current.run(user == null ? ANONYMOUS : actAs(typeof user === "object" ? user : { userId: user }), work);
}

/** @type {typeof api.withToken} */
function withToken(token, work) {
  if (token != null && typeof token !== "string") throw new TypeError("a token must be a string");
  return current.run(token == null ? ANONYMOUS : { text: "SELECT cc_login_token($1::text)", values: [token] }, work);
}

/**
 * A callback would otherwise run as whichever request opened or released the connection.
 * @param {Function} callback
 */
function asCurrentUser(callback) {
  const call = current.getStore();
  return (/** @type {unknown[]} */ ...results) => current.run(call, () => callback(...results));
}

/** @type {typeof api.stream} */
function stream(items) {
  const call = current.getStore();
  const iterator = current.run(call, () => items[Symbol.asyncIterator]());
  return {
    next: () => current.run(call, () => iterator.next()),
    return: async (value) => (await current.run(call, () => iterator.return?.(value))) ?? { done: true, value },
    [Symbol.asyncIterator]() {
      return this;
    },
  };
}

/**
 * Queries take turns, so that none can run between another's cc_act_as and its COMMIT.
 * @param {any} client
 */
function patchClient(client) {
  if (patched.has(client)) return;
  patched.add(client);
  const send = client.query.bind(client);
  let status = "I";
  let mayHaveIdentity = false;
  let turn = Promise.resolve();
  client.connection.prependListener("readyForQuery", (/** @type {{ status: string }} */ message) => {
    status = message.status;
  });

  /** @param {Call | undefined} call @param {string | undefined} sql @param {() => Promise<unknown>} run */
  async function runAs(call, sql, run) {
    const isIdle = status === "I";
    mayHaveIdentity &&= !isIdle;
    const control = sql === undefined ? null : CONTROL.exec(sql.replace(LEADING_COMMENTS, ""));
    // What follows a control statement must not run under an identity that was set for someone else.
    if (control && !(control[1] && mayHaveIdentity)) return run();
    if (!call) {
      if (mayHaveIdentity) await send("SELECT cc_clear_identity()");
      return run();
    }
    mayHaveIdentity = true;
    if (!isIdle) return send(call.text, call.values).then(run);
    try {
      await send("BEGIN");
      await send(call.text, call.values);
      const result = await run();
      await send("COMMIT");
      return result;
    } catch (error) {
      await send("ROLLBACK").catch(() => {});
      throw error;
    }
  }

  /** @param {string | undefined} sql @param {() => Promise<unknown>} run */
  function enqueue(sql, run) {
    const call = current.getStore();
    const result = turn.then(() => runAs(call, sql, run));
    // An error arrives before the transaction's new status does, so an empty query waits for that.
    turn = result
      .catch(() => send(""))
      .then(
        () => {},
        () => {},
      );
    return result;
  }

  client.query = (/** @type {any} */ config, /** @type {any[]} */ ...rest) => {
    if (typeof config?.submit === "function") {
      // A cursor or a stream. It holds the connection until it ends, and only then does the next query run.
      const run = () => send(config, ...rest) && send("");
      enqueue(undefined, run).catch((error) => config.handleError(error, client.connection));
      return config;
    }
    const sql = typeof config === "string" ? config : config?.text;
    const callback = rest.find((argument) => typeof argument === "function") ?? config?.callback;
    const query = config?.callback ? { ...config, callback: undefined } : config;
    const result = enqueue(sql, () => send(query, typeof rest[0] === "function" ? undefined : rest[0]));
    if (!callback) return result;
    const done = asCurrentUser(callback);
    result.then(
      (rows) => process.nextTick(done, null, rows),
      (error) => process.nextTick(done, error),
    );
  };
}

/** @param {any} pool */
function patchPool(pool) {
  if (patched.has(pool)) return;
  patched.add(pool);
  pool.on("acquire", patchClient);
  const connect = pool.connect.bind(pool);
  pool.connect = (/** @type {Function | undefined} */ callback) => {
    const done = callback && asCurrentUser(callback);
    // The socket's events must not belong to the request that happened to open it.
    return current.run(undefined, () => connect(done));
  };
}

/** @type {typeof api.withIdentity} */
function withIdentity(poolOrClient) {
  if ("totalCount" in poolOrClient) patchPool(poolOrClient);
  else patchClient(poolOrClient);
  return poolOrClient;
}

module.exports = { actingAs, stream, withIdentity, withToken };
