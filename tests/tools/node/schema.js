import { integer, pgTable, text } from "drizzle-orm/pg-core";

export const chunks = pgTable("chunks", {
  id: integer().primaryKey(),
  documentId: text("document_id"),
  collectionId: text("collection_id"),
  body: text(),
});
