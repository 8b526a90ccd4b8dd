-- On the server where permissions are managed, which needs wal_level = logical.
-- With cc.about_dump and cc.arrival, subscribers are shut while this server is being restored.
-- The other tables of cc decide no access, and each server keeps its own. The audit log is among them.

CREATE PUBLICATION permissions FOR TABLE
    cc.about_dump, cc.access_group, cc.ace, cc.admission, cc.alias, cc.arrival, cc.builtin_role, cc.entity,
    cc.external_user, cc.feature, cc.issuer, cc.key, cc.kind, cc.link, cc.mapping, cc.membership, cc.option,
    cc.resource, cc.source, cc.tenant;
