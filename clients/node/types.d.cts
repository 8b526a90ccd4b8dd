export type Id = string | number | bigint;

/** The arguments of cc_act_as. */
export interface Identity {
  userId: Id;
  accessGroups?: readonly Id[];
  integration?: Id;
  externalUser?: Id;
  tenant?: Id;
}

/** Runs `work`, and all that it starts, as this user, or for null as an anonymous reader, who gets no rows. */
export function actingAs<T>(user: Id | Identity | null | undefined, work: () => T): T;

/** As actingAs, for the user whose JWT this is. The database verifies it. */
export function withToken<T>(token: string | null | undefined, work: () => T): T;

/** Makes a pg.Pool or a pg.Client run each query as the current user, and returns it. */
export function withIdentity<T extends { query: unknown; connect: unknown }>(poolOrClient: T): T;

/** Produces each item as the user who is current now, whoever consumes it later, as for a response's body. */
export function stream<T>(items: AsyncIterable<T>): AsyncIterableIterator<T>;
