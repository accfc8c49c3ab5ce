-- The policy: a read is allowed if these views, and what the request has already seen, determine its answer.
-- With no views, nothing may be read. `blockaid suggest` drafts views from a shadow log.

-- Guesses from the schema. Uncomment those that are right, and list columns to hide the others.
-- CREATE VIEW attendances_by_uid AS SELECT * FROM `Attendances` WHERE `UId` = _MY_UID;
-- CREATE VIEW users_by_uid AS SELECT * FROM `Users` WHERE `UId` = _MY_UID;

-- Tables with no evident owner:
--   Events

-- Drafted by blockaid suggest. A draft allows what the application was seen to do, so it also blesses the application's
-- bugs, and any attack that is in the log. Read every view before you enforce it.

-- For: SELECT * FROM Attendances WHERE UId = ? AND EId = ?
-- From: events#show
CREATE VIEW attendances_by_uid AS
SELECT Attendances.*
FROM Attendances
WHERE Attendances.UId = _MY_UID;

-- For: SELECT * FROM Events WHERE EId = ?
-- From: events#show
CREATE VIEW events_via_attendances AS
SELECT Events.*
FROM Events
WHERE EXISTS (
    SELECT 1 FROM Attendances
    WHERE Events.EId = Attendances.EId
      AND Attendances.UId = _MY_UID);
