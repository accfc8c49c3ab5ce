CREATE TABLE schema_migrations (version VARCHAR(255) PRIMARY KEY);
CREATE TABLE ar_internal_metadata (
  `key` VARCHAR(255) PRIMARY KEY, value VARCHAR(255), created_at DATETIME(6) NOT NULL, updated_at DATETIME(6) NOT NULL);
CREATE TABLE users (
  id BIGINT PRIMARY KEY AUTO_INCREMENT, name VARCHAR(255),
  email VARCHAR(255) NOT NULL DEFAULT '' UNIQUE, encrypted_password VARCHAR(255) NOT NULL DEFAULT '',
  reset_password_token VARCHAR(255) UNIQUE, reset_password_sent_at DATETIME, remember_created_at DATETIME,
  sign_in_count INT NOT NULL DEFAULT 0, current_sign_in_at DATETIME, last_sign_in_at DATETIME,
  current_sign_in_ip VARCHAR(255), last_sign_in_ip VARCHAR(255),
  failed_attempts INT NOT NULL DEFAULT 0, unlock_token VARCHAR(255) UNIQUE, locked_at DATETIME,
  created_at DATETIME(6) NOT NULL, updated_at DATETIME(6) NOT NULL);
