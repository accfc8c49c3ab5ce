SELECT id, login FROM users;
SELECT * FROM users WHERE login = _LOGIN;
SELECT * FROM notes WHERE user_id = _MY_UID;
SELECT id, user_id, name FROM vaults;
SELECT * FROM vaults WHERE user_id = _MY_UID;
