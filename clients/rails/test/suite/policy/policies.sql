SELECT * FROM notes WHERE user_id = _MY_UID;
