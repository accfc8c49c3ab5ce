GRANT INSERT ON notes WHERE user_id = _MY_UID;
