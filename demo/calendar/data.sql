INSERT INTO Users (UId, Name) VALUES
  (1, 'John Doe'),
  (2, 'Ada'),
  (3, 'Bob'),
  (4, 'Cyra');

INSERT INTO Events (EId, Title, Duration) VALUES
  (5, 'Planning', 60),
  (6, 'Surprise party', 180),
  (7, 'Retro', 30),
  (8, 'Salary review', 45),
  (42, 'Board meeting', 90);

INSERT INTO Attendances (UId, EId, ConfirmedAt) VALUES
  (1, 5, '2022-05-03 09:00:00'),
  (1, 42, '2022-05-04 13:00:00'),
  (2, 5, '2022-05-04 13:00:00'),
  (2, 7, NULL),
  (3, 5, NULL),
  (3, 6, '2022-05-05 10:00:00'),
  (3, 8, NULL),
  (4, 6, '2022-05-06 11:00:00'),
  (4, 8, '2022-05-07 12:00:00');
