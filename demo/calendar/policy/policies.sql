CREATE VIEW all_users AS
  SELECT * FROM Users;

CREATE VIEW my_attendances AS
  SELECT * FROM Attendances WHERE UId = _MY_UID;

CREATE VIEW my_events AS
  SELECT * FROM Events WHERE EId IN (SELECT EId FROM Attendances WHERE UId = _MY_UID);

CREATE VIEW fellow_attendees AS
  SELECT * FROM Attendances WHERE EId IN (SELECT EId FROM Attendances WHERE UId = _MY_UID);
