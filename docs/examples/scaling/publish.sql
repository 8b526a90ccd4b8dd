-- On the server where permissions are managed, which needs wal_level = logical.
-- The audit log stays here, and so do cc.generation and cc.journal, which each server keeps for itself.

CREATE PUBLICATION permissions FOR TABLE
    cc.access_group, cc.ace, cc.admission, cc.alias, cc.builtin_role, cc.entity, cc.external_user, cc.feature,
    cc.key, cc.kind, cc.link, cc.mapping, cc.membership, cc.option, cc.resource, cc.tenant;
