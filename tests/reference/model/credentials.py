"""Making and revoking keys, and trusting an issuer. `World.accepts` says what they are good for."""

from typing import Any

from reference.model.directory import need, specified
from reference.model.world import ABOVE_TENANTS, Key, World, end_of
from reference.model.writers import Writers


class Credentials(Writers):
    def create_key(
        self,
        name: str,
        user_id: str | None = None,
        service: bool = False,
        expires_at: str | None = None,
        read_only: bool = False,
    ) -> None:
        world, request = self.world, self.request
        # A key is known here by its name, so no name is used twice.
        specified(name not in world.keys)
        is_own = bool(request and not service and user_id == request.user)
        if is_own:
            self._need_own_keys()
        elif user_id:
            self._managed_user(user_id)
            self._confers()
        else:
            need(service, "a user, for a personal key")
            self.need_admin()
            self._confers()
        role = world.users[user_id].role if user_id else None
        need(not (service and role in ABOVE_TENANTS), "a user of one tenant, for a service key")

        token = request.token if request else None
        need(not (token and token.groups != () and (service or is_own)), "a token that says it has no groups")
        parent = request.key if request and request.key and not world.keys[request.key].service else None
        world.keys[name] = Key(
            self.tenant,
            user_id,
            service,
            read_only,
            min(expires_at, world.keys[parent].expires_at if parent else None, key=end_of),
            maker=f"user:{request.user}" if request else None,
            parent=parent,
            issuer=world.users[request.user].tenant if request and token else None,
        )

    def trust_issuer(self, key_ids: list[str]) -> None:
        need(self.request is None and self.tenant in self.world.partners, "an operator and a tenant")
        # Trusting it again does not revive an open transaction's token, which is known here by its key alone.
        specified(not any((self.tenant, id) in self.world.withdrawn for id in key_ids))
        if not self.world.issuers.get(self.tenant, frozenset()) <= set(key_ids):
            self._revoke_keys_of_issuer()
        self.world.issuers[self.tenant] = frozenset(key_ids)

    def drop(self, reference: str, purge: bool) -> None:
        kind, _, name = reference.partition(":")
        if kind == "key":
            self._drop_key(name)
        elif kind == "issuer":
            need(self.request is None and self.tenant in self.world.issuers, "an operator and an issuer")
            self.world.withdrawn |= {(self.tenant, id) for id in self.world.issuers.pop(self.tenant)}
            self._revoke_keys_of_issuer()
        else:
            super().drop(reference, purge)

    def finish(self) -> None:
        """What follows from any call: keys go with their users, and a read-only one changes nothing."""
        before, world = self.before, self.world
        self._revoke({name for name, key in world.keys.items() if self._has_lost_its_user(key)})
        if self.request and before.is_read_only(self.request):
            need(world == before, "a key that is not read-only")
            self.may_refuse = True

    def _has_lost_its_user(self, key: Key) -> bool:
        if key.user is None:
            return False
        name = f"user:{key.user}"

        def holder(world: World) -> Any:
            """Pruning only suspends a key."""
            return world.users.get(str(key.user)) or world.pruned.get((key.tenant, name))

        was, user = holder(self.before), holder(self.world)
        if user is None or key.user in self.new_users:
            return True
        # A key that a lesser admin or a token made would rise with its user.
        maker = self.world.users.get(str(key.maker).partition(":")[2])
        is_outranked = key.maker not in (None, name) and not (maker and maker.role == "super_admin")
        is_promoted = user.role in ABOVE_TENANTS and user.role != was.role
        return is_promoted and not key.service and (is_outranked or key.issuer is not None)

    def _drop_key(self, name: str) -> None:
        need(name in self.world.keys and self.world.keys[name].tenant == self.tenant, "a key")
        key = self.world.keys[name]
        user = None if key.service else key.user
        if self.request and user == self.request.user:
            self._need_own_keys()
        else:
            specified(not user or user in self.world.users)
            self.need_admin(self.world.users[user].role if user else None)
        self._revoke({name})

    def _need_own_keys(self) -> None:
        need(self.request and not self.request.key and self.who.inside, "a user who came in by no key")

    def _revoke_keys_of_issuer(self) -> None:
        self._revoke({name for name, key in self.world.keys.items() if key.issuer == self.tenant})

    def _revoke(self, names: set[str]) -> None:
        """With those that were made through them."""
        while names:
            self.world.keys = {name: key for name, key in self.world.keys.items() if name not in names}
            names = {name for name, key in self.world.keys.items() if key.parent in names}
