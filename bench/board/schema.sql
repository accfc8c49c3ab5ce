-- For the benchmark of writes: tasks, in spaces that have members.
CREATE TABLE members (user_id INT NOT NULL, space INT NOT NULL, PRIMARY KEY (user_id, space));
CREATE TABLE tasks (
  id INT PRIMARY KEY AUTO_INCREMENT,
  space INT NOT NULL,
  author_id INT NOT NULL,
  title VARCHAR(100) NOT NULL,
  due DATETIME NULL
);
