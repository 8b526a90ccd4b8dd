-- LlamaIndex's PGVectorStore, with table_name="kb". Run it as a superuser; the application connects as rag.

CREATE EXTENSION chunk_clearance;
GRANT cc_service TO rag;
SELECT cc_protect('data_kb', collection => $$'kb'$$, document => $$metadata_->>'ref_doc_id'$$);
SELECT cc_register_rows('data_kb');
