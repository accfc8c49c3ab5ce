INSERT INTO users VALUES (1, 'ann', 'secret of ann'), (2, 'bob', 'secret of bob'), (3, 'o''d\\d é', 'odd secret');
INSERT INTO notes VALUES (1, 1, 'note of ann'), (2, 2, 'note of bob');
INSERT INTO vaults VALUES (1, 1, 'first', '[1, 2]'), (2, 2, 'second', '[3]');
