-- LangChain's PGVector. Run it as a superuser; the application connects as rag.

CREATE EXTENSION chunk_clearance;
GRANT cc_service TO rag;
-- The stock foreign key cascades, so delete_collection() would remove rows past row security.
ALTER TABLE langchain_pg_embedding DROP CONSTRAINT langchain_pg_embedding_collection_id_fkey,
    ADD FOREIGN KEY (collection_id) REFERENCES langchain_pg_collection;
SELECT cc_protect('langchain_pg_embedding', collection => 'collection_id', document => $$cmetadata->>'source'$$);
SELECT cc_register_rows('langchain_pg_embedding');
