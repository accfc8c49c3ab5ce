# Runs the matrix's script with the mysql2 gem: ruby.rb SCRIPT.
require "digest"
require "mysql2"

def setting(name) = ENV.fetch("DB_#{name}")

def connect
  place = setting("SOCKET").empty? ? { host: setting("HOST"), port: setting("PORT").to_i } : { socket: setting("SOCKET") }
  tls = setting("CA").empty? ? {} : { sslca: setting("CA"), sslverify: true }
  Mysql2::Client.new(username: setting("USER"), password: setting("PASSWORD"), database: setting("DATABASE"),
                     encoding: setting("CHARSET"), flags: Mysql2::Client::FOUND_ROWS, **place, **tls)
end

def parameter(text)
  case text[0]
  when "i" then text[2..].to_i
  when "s" then text[2..]
  when "b" then ("z" * text[2..].to_i).b
  end
end

def shown(value)
  return value.inspect unless value.is_a?(String)

  value.encoding == Encoding::BINARY ? "md5:#{Digest::MD5.hexdigest(value)}" : value.encode("UTF-8")
end

def outcome(client, source, result)
  return "affected=#{source.affected_rows} id=#{source.last_id} warnings=#{client.warning_count}" unless result

  rows = result.map { |row| row.transform_values { shown(_1) } }
  rows.inspect
end

def step(client, action, sql = nil, *parameters)
  case action
  when "query" then outcome(client, client, client.query(sql))
  when "execute", "cursor"
    statement = client.prepare(sql)
    options = action == "cursor" ? { stream: true } : {}
    outcome(client, statement, statement.execute(*parameters.map { parameter(_1) }, **options)).tap { statement.close }
  when "ping" then client.ping ? "done" : "lost"
  when "kill"
    connect.query("KILL #{client.thread_id}")
    (client.query("SELECT SLEEP(5)") && client.query("SELECT 1") && "alive") rescue "lost"
  else "unsupported"
  end
rescue Mysql2::Error => error
  "error #{error.error_number} #{error.sql_state} #{error.message}"
end

client = connect
File.foreach(ARGV[0], chomp: true, encoding: "UTF-8") { puts step(client, *_1.split("\t")) }
