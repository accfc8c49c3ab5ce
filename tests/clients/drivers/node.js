// Runs the matrix's script with Node's mysql2: node.js SCRIPT.
const crypto = require("crypto");
const fs = require("fs");
const mysql = require("mysql2/promise");

const { DB_HOST, DB_PORT, DB_SOCKET, DB_CA, DB_USER, DB_PASSWORD, DB_DATABASE, DB_COLLATION } = process.env;

async function connect() {
  const connection = await mysql.createConnection({
    ...(DB_SOCKET ? { socketPath: DB_SOCKET } : { host: DB_HOST, port: Number(DB_PORT) }),
    ...(DB_CA ? { ssl: { ca: fs.readFileSync(DB_CA), rejectUnauthorized: true } } : {}),
    user: DB_USER,
    password: DB_PASSWORD,
    database: DB_DATABASE,
    charset: DB_COLLATION,
    allowPublicKeyRetrieval: true,
  });
  connection.on("error", () => {}); // the pending call reports it too
  return connection;
}

function parameter(text) {
  const make = { i: Number, s: String, n: () => null, b: (size) => Buffer.alloc(Number(size), "z") };
  return make[text[0]](text.slice(2));
}

function outcome([result, fields]) {
  if (!fields) return `affected=${result.affectedRows} id=${result.insertId} warnings=${result.warningStatus}`;
  const shown = (value) => (Buffer.isBuffer(value) ? `md5:${crypto.createHash("md5").update(value).digest("hex")}` : value);
  const columns = fields.map((field) => [field.name, field.columnType, field.flags, field.characterSet]);
  return JSON.stringify([columns, result.map((row) => Object.values(row).map(shown))]);
}

async function step(connection, action, sql, ...parameters) {
  if (action === "query") return outcome(await connection.query(sql));
  if (action === "execute" || action === "cursor") return outcome(await connection.execute(sql, parameters.map(parameter)));
  if (action === "ping") await connection.ping();
  else if (action === "change-user") await connection.changeUser({ user: sql, password: DB_PASSWORD });
  else if (action === "reset") await connection.reset();
  else if (action === "kill") {
    const other = await connect();
    await other.query(`KILL ${connection.threadId}`).finally(() => other.end());
    return connection.query("SELECT SLEEP(5)").then(() => connection.query("SELECT 1")).then(() => "alive", () => "lost");
  } else return "unsupported";
  return "done";
}

(async () => {
  const connection = await connect();
  for (const line of fs.readFileSync(process.argv[2], "utf8").trimEnd().split("\n")) {
    const failure = (error) => `error ${error.errno} ${error.sqlState} ${error.message}`;
    console.log(await step(connection, ...line.split("\t")).catch(failure));
  }
  connection.destroy();
})();
