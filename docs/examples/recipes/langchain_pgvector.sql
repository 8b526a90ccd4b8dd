-- LangChain's PGVector. Run it as a superuser; the application connects as rag.

CREATE EXTENSION chunk_clearance;
GRANT cc_service TO rag;
SELECT cc_protect('langchain_pg_embedding', collection => 'collection_id', document => $$cmetadata->>'source'$$);
SELECT cc_register_rows('langchain_pg_embedding');
