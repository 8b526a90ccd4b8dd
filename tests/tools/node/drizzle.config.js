export default {
  dialect: "postgresql",
  schema: "./schema.js",
  out: process.env.MIGRATIONS,
  dbCredentials: { url: process.env.DATABASE_URL },
};
