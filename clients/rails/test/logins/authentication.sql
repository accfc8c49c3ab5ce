CREATE TABLE schema_migrations (version VARCHAR(255) PRIMARY KEY);
CREATE TABLE ar_internal_metadata (
  `key` VARCHAR(255) PRIMARY KEY, value VARCHAR(255), created_at DATETIME(6) NOT NULL, updated_at DATETIME(6) NOT NULL);
CREATE TABLE users (
  id BIGINT PRIMARY KEY AUTO_INCREMENT, name VARCHAR(255),
  email_address VARCHAR(255) NOT NULL UNIQUE, password_digest VARCHAR(255) NOT NULL,
  created_at DATETIME(6) NOT NULL, updated_at DATETIME(6) NOT NULL);
CREATE TABLE sessions (
  id BIGINT PRIMARY KEY AUTO_INCREMENT, user_id BIGINT NOT NULL, ip_address VARCHAR(255), user_agent VARCHAR(255),
  created_at DATETIME(6) NOT NULL, updated_at DATETIME(6) NOT NULL, FOREIGN KEY (user_id) REFERENCES users (id));
