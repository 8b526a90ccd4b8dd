-- LangChain's PGVectorStore, on a table named kb. Run it as a superuser; the application connects as rag.

CREATE EXTENSION chunk_clearance;
GRANT cc_service TO rag;
SELECT cc_protect('kb', collection => $$'kb'$$, document => $$langchain_metadata->>'source'$$);
SELECT cc_register_rows('kb');
