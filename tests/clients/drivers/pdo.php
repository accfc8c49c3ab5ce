<?php
// Runs the matrix's script with PDO: pdo.php SCRIPT.
ini_set('memory_limit', '1G');

function connect(): PDO
{
    $place = getenv('DB_SOCKET') ? 'unix_socket=' . getenv('DB_SOCKET') : 'host=' . getenv('DB_HOST') . ';port=' . getenv('DB_PORT');
    $options = [PDO::MYSQL_ATTR_FOUND_ROWS => true];
    if (getenv('DB_CA')) {
        $options += [PDO::MYSQL_ATTR_SSL_CA => getenv('DB_CA'), PDO::MYSQL_ATTR_SSL_VERIFY_SERVER_CERT => true];
    }
    $source = "mysql:$place;dbname=" . getenv('DB_DATABASE') . ';charset=' . getenv('DB_CHARSET');
    return new PDO($source, getenv('DB_USER'), getenv('DB_PASSWORD'), $options);
}

// PHP's strings are bytes, so the script's UTF-8 is converted by hand.
function recoded(string $text, bool $outward): string
{
    if (getenv('DB_CHARSET') !== 'latin1') {
        return $text;
    }
    return $outward ? iconv('UTF-8', 'ISO-8859-1', $text) : iconv('ISO-8859-1', 'UTF-8', $text);
}

function bind(PDOStatement $statement, int $position, string $text): void
{
    $value = substr($text, 2);
    if ($text[0] === 'b') {
        $stream = fopen('php://memory', 'w+'); // a stream goes as long data
        fwrite($stream, str_repeat('z', (int) $value));
        rewind($stream);
    }
    $statement->bindValue($position, ...match ($text[0]) {
        'i' => [(int) $value, PDO::PARAM_INT],
        's' => [$value, PDO::PARAM_STR],
        'n' => [null, PDO::PARAM_NULL],
        'b' => [$stream, PDO::PARAM_LOB],
    });
}

function outcome(PDO $pdo, PDOStatement $statement): string
{
    if (!$statement->columnCount()) {
        return "affected={$statement->rowCount()} id={$pdo->lastInsertId()}";
    }
    $columns = array_map($statement->getColumnMeta(...), range(0, $statement->columnCount() - 1));
    $rows = $statement->fetchAll(PDO::FETCH_ASSOC);
    array_walk_recursive($rows, function (&$value, $name) {
        $value = is_string($value) ? ($name === 'body' ? 'md5:' . md5($value) : recoded($value, false)) : $value;
    });
    return json_encode([$columns, $rows], JSON_UNESCAPED_UNICODE);
}

function step(PDO $pdo, string $action, string $sql = '', string ...$parameters): string
{
    $pdo->setAttribute(PDO::ATTR_EMULATE_PREPARES, $action === 'query');
    if ($action === 'query') {
        return outcome($pdo, $pdo->query($sql));
    }
    if ($action === 'execute' || $action === 'cursor') {
        $statement = $pdo->prepare($sql);
        foreach ($parameters as $index => $text) {
            bind($statement, $index + 1, $text);
        }
        $statement->execute();
        return outcome($pdo, $statement);
    }
    if ($action === 'kill') {
        connect()->exec('KILL ' . $pdo->query('SELECT CONNECTION_ID()')->fetchColumn());
        try {
            return @$pdo->query('SELECT SLEEP(5)') && @$pdo->query('SELECT 1') ? 'alive' : 'lost';
        } catch (PDOException) {
            return 'lost';
        }
    }
    return 'unsupported';
}

$pdo = connect();
foreach (file($argv[1], FILE_IGNORE_NEW_LINES) as $line) {
    try {
        echo step($pdo, ...explode("\t", recoded($line, true))), "\n";
    } catch (PDOException $error) {
        echo "error {$error->getMessage()}\n";
    }
}
