INSERT INTO members VALUES (1, 10), (1, 11), (2, 20);
