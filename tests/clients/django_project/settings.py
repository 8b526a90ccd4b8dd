import os

from psycopg.conninfo import conninfo_to_dict

SERVER = conninfo_to_dict(os.environ["DATABASE_URL"])
DATABASES = {
    "default": {
        "ENGINE": "django.db.backends.postgresql",
        "NAME": SERVER.pop("dbname"),
        "OPTIONS": SERVER,
        "ATOMIC_REQUESTS": "ATOMIC_REQUESTS" in os.environ,
        "TEST": {"TEMPLATE": os.environ.get("TEMPLATE")},
    }
}
INSTALLED_APPS = [
    "django.contrib.auth",
    "django.contrib.contenttypes",
    "django.contrib.sessions",
    "chunk_clearance.django",
    "notes",
]
MIDDLEWARE = [
    "django.contrib.sessions.middleware.SessionMiddleware",
    "django.contrib.auth.middleware.AuthenticationMiddleware",
    "chunk_clearance.django.IdentityMiddleware",
]
DEFAULT_AUTO_FIELD = "django.db.models.BigAutoField"
ROOT_URLCONF = "notes.views"
SECRET_KEY = "only for tests"
