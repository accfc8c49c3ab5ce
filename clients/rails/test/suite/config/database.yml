test:
  adapter: <%= ENV.fetch("TEST_ADAPTER", "mysql2") %>
  host: 127.0.0.1
  port: <%= ENV.fetch("TEST_PORT") %>
  username: root
  database: app_test
