import java.io.ByteArrayInputStream;
import java.nio.file.Files;
import java.nio.file.Path;
import java.security.MessageDigest;
import java.sql.*;
import java.util.*;

/** Runs the matrix's script with MariaDB Connector/J: Jdbc.java SCRIPT. */
public class Jdbc {
    static String setting(String name) {
        return System.getenv("DB_" + name);
    }

    static Connection connect() throws SQLException {
        String url = "jdbc:mariadb://%s:%s/%s".formatted(setting("HOST"), setting("PORT"), setting("DATABASE"));
        url += "?useServerPrepStmts=true&useResetConnection=true&allowPublicKeyRetrieval=true";
        if (!setting("CA").isEmpty()) url += "&useSsl=true&sslMode=verify-full&serverSslCert=" + setting("CA");
        if (!setting("SOCKET").isEmpty()) url += "&localSocket=" + setting("SOCKET");
        return DriverManager.getConnection(url, setting("USER"), setting("PASSWORD"));
    }

    static void bind(PreparedStatement statement, int position, String text) throws SQLException {
        String value = text.substring(2);
        switch (text.charAt(0)) {
            case 'i' -> statement.setLong(position, Long.parseLong(value));
            case 's' -> statement.setString(position, value);
            case 'n' -> statement.setNull(position, Types.VARCHAR);
            default -> statement.setBinaryStream(
                    position, new ByteArrayInputStream("z".repeat(Integer.parseInt(value)).getBytes()));
        }
    }

    static String shown(Object value) throws Exception {
        if (value instanceof Blob blob) value = blob.getBytes(1, (int) blob.length());
        if (!(value instanceof byte[] bytes)) return String.valueOf(value);
        return "md5:" + HexFormat.of().formatHex(MessageDigest.getInstance("MD5").digest(bytes));
    }

    static String outcome(Statement statement, boolean hasRows) throws Exception {
        if (!hasRows) {
            ResultSet keys = statement.getGeneratedKeys();
            long id = keys.next() ? keys.getLong(1) : 0;
            return "affected=%d id=%d warning=%s".formatted(statement.getUpdateCount(), id, statement.getWarnings());
        }
        ResultSet rows = statement.getResultSet();
        ResultSetMetaData columns = rows.getMetaData();
        List<String> fields = new ArrayList<>();
        while (rows.next()) {
            for (int i = 1; i <= columns.getColumnCount(); i++) {
                fields.add(columns.getColumnLabel(i) + " " + columns.getColumnTypeName(i) + " " + shown(rows.getObject(i)));
            }
        }
        return fields.toString();
    }

    static String step(Connection connection, String[] fields) throws Exception {
        switch (fields[0]) {
            case "query" -> {
                try (Statement statement = connection.createStatement()) {
                    return outcome(statement, statement.execute(fields[1], Statement.RETURN_GENERATED_KEYS));
                }
            }
            case "execute", "cursor" -> {
                try (var statement = connection.prepareStatement(fields[1], Statement.RETURN_GENERATED_KEYS)) {
                    statement.setFetchSize(fields[0].equals("cursor") ? 1 : 0);
                    for (int i = 2; i < fields.length; i++) bind(statement, i - 1, fields[i]);
                    return outcome(statement, statement.execute());
                }
            }
            case "ping" -> {
                return connection.isValid(30) ? "done" : "lost";
            }
            case "reset" -> {
                connection.getClass().getMethod("reset").invoke(connection); // its class differs between versions
                return "done";
            }
            case "kill" -> {
                try (Connection other = connect()) {
                    ResultSet id = connection.createStatement().executeQuery("SELECT CONNECTION_ID()");
                    id.next();
                    other.createStatement().execute("KILL " + id.getLong(1));
                }
                try {
                    connection.createStatement().execute("SELECT SLEEP(5)");
                    connection.createStatement().execute("SELECT 1");
                    return "alive";
                } catch (SQLException error) {
                    return "lost";
                }
            }
            default -> {
                return "unsupported";
            }
        }
    }

    public static void main(String[] arguments) throws Exception {
        Connection connection = connect();
        for (String line : Files.readAllLines(Path.of(arguments[0]))) {
            try {
                System.out.println(step(connection, line.split("\t")));
            } catch (SQLException error) {
                String message = error.getMessage().replaceFirst("\\(conn=\\d+\\) ", "");
                System.out.println("error " + error.getErrorCode() + " " + error.getSQLState() + " " + message);
            }
        }
    }
}
