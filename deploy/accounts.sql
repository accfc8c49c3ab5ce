-- The accounts of compose.yaml: one that reads the schema, and one for the application.
CREATE USER blockaid IDENTIFIED BY 'blockaid';
GRANT REFERENCES, TRIGGER ON calendar.* TO blockaid;
CREATE USER app IDENTIFIED BY 'app';
GRANT SELECT, INSERT, UPDATE, DELETE ON calendar.* TO app;
