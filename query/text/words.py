"""The keywords and functions that we know. Whatever is not listed as allowed is refused."""

from typing import Final


def word_set(text: str) -> frozenset[str]:
    return frozenset(text.split())


KEYWORDS: Final = word_set("""
    ALL AND AS ASC BETWEEN BINARY BY CASE COLLATE CROSS DELETE DESC DISTINCT DIV ELSE EXCEPT EXISTS FALSE FROM GROUP
    HAVING IGNORE IN INNER INSERT INTERSECT INTO IS JOIN LATERAL LEFT LIKE LIMIT NATURAL NOT NULL ON OR ORDER OUTER
    RECURSIVE REGEXP RETURNING RIGHT RLIKE SELECT SET THEN TRUE UNION UPDATE USING VALUES WHEN WHERE WITH XOR
""")

# Words that either server reserves, or reads as a modifier, where we would take them for a name.
REFUSED: Final = word_set("""
    ALTER ANALYZE CALL CHAR CHARACTER CHECK COLUMN CONDITION CONSTRAINT CONVERT CREATE CUBE CURRENT_ROLE CURSOR
    DATABASE DATABASES DELAYED DESCRIBE DISTINCTROW DROP EXPLAIN FETCH FOR FORCE GRANT HIGH_PRIORITY IF INDEX INTERVAL
    KEY KEYS KILL LOAD LOCK LOW_PRIORITY MATCH OF OUTFILE PARTITION PROCEDURE QUALIFY READ REPLACE SCHEMA
    SEPARATOR SHOW SOUNDS SQL_BIG_RESULT SQL_BUFFER_RESULT SQL_CACHE SQL_CALC_FOUND_ROWS SQL_NO_CACHE SQL_SMALL_RESULT
    STRAIGHT_JOIN TABLE TABLESAMPLE TO UNIQUE USE WHILE WRITE BOTH LEADING TRAILING DUAL ROWNUM
""")
# What some of them stand for, for refusals.
REFUSED_FEATURES: Final = {
    "FOR": "FOR SYSTEM_TIME, NEXT VALUE FOR, or this form of a locking clause",
    "FETCH": "FETCH FIRST; write LIMIT",
    "MATCH": "MATCH without parentheses around its columns",
    "OUTFILE": "SELECT ... INTO OUTFILE; use an exempt account",
    "SOUNDS": "SOUNDS LIKE; compare the SOUNDEX() of each side",
    "TABLE": "the TABLE statement; write SELECT * FROM",
    "DISTINCTROW": "DISTINCTROW; write DISTINCT",
    "OF": "MEMBER OF; write JSON_CONTAINS()",
    "LOW_PRIORITY": "LOW_PRIORITY; leave it out",
    "DELAYED": "INSERT DELAYED; leave DELAYED out",
    "PROCEDURE": "SELECT ... PROCEDURE",
    "ROWNUM": "ROWNUM; write LIMIT or ROW_NUMBER()",
}
# They change how a SELECT is run, and not its rows.
SELECT_OPTIONS: Final = word_set("HIGH_PRIORITY SQL_BIG_RESULT SQL_CALC_FOUND_ROWS SQL_SMALL_RESULT STRAIGHT_JOIN")

AGGREGATES_OF_SETS: Final = word_set("MIN MAX BIT_AND BIT_OR")
AGGREGATES: Final = AGGREGATES_OF_SETS | word_set("""
    COUNT SUM AVG GROUP_CONCAT BIT_XOR STD STDDEV STDDEV_POP STDDEV_SAMP VARIANCE VAR_POP VAR_SAMP JSON_ARRAYAGG
    JSON_OBJECTAGG
""")
WINDOW_FUNCTIONS: Final = word_set("""
    ROW_NUMBER RANK DENSE_RANK PERCENT_RANK CUME_DIST NTILE LAG LEAD FIRST_VALUE LAST_VALUE NTH_VALUE
""")

_SPATIAL_FUNCTIONS: Final = word_set("""
    GEOMETRYCOLLECTION LINESTRING MBRCONTAINS MBRCOVEREDBY MBRCOVERS MBRDISJOINT MBREQUALS MBRINTERSECTS MBROVERLAPS
    MBRTOUCHES MBRWITHIN MULTILINESTRING MULTIPOINT MULTIPOLYGON POINT POLYGON ST_AREA ST_ASBINARY ST_ASGEOJSON
    ST_ASTEXT ST_ASWKB ST_ASWKT ST_BUFFER ST_CENTROID ST_CONTAINS ST_CONVEXHULL ST_CROSSES ST_DIFFERENCE ST_DIMENSION
    ST_DISJOINT ST_DISTANCE ST_DISTANCE_SPHERE ST_ENDPOINT ST_ENVELOPE ST_EQUALS ST_EXTERIORRING ST_GEOHASH
    ST_GEOMCOLLFROMTEXT ST_GEOMETRYFROMTEXT ST_GEOMETRYFROMWKB ST_GEOMETRYN ST_GEOMETRYTYPE ST_GEOMFROMGEOJSON
    ST_GEOMFROMTEXT ST_GEOMFROMWKB ST_INTERIORRINGN ST_INTERSECTION ST_INTERSECTS ST_ISCLOSED ST_ISEMPTY ST_ISSIMPLE
    ST_ISVALID ST_LATITUDE ST_LENGTH ST_LINEFROMTEXT ST_LINESTRINGFROMTEXT ST_LONGITUDE ST_MAKEENVELOPE
    ST_MPOINTFROMTEXT ST_MPOLYFROMTEXT ST_NUMGEOMETRIES ST_NUMINTERIORRINGS ST_NUMPOINTS ST_OVERLAPS ST_POINTFROMTEXT
    ST_POINTFROMWKB ST_POINTN ST_POINTONSURFACE ST_POLYFROMTEXT ST_POLYGONFROMTEXT ST_RELATE ST_SIMPLIFY ST_SRID
    ST_STARTPOINT ST_SYMDIFFERENCE ST_TOUCHES ST_TRANSFORM ST_UNION ST_WITHIN ST_X ST_Y
""")
# Functions of their arguments alone, with no effect. Left out are those that fail on most values of their argument's
# type, as UUID_TO_BIN does: the server may run them on hidden rows.
PURE_FUNCTIONS: Final = _SPATIAL_FUNCTIONS | word_set("""
    CHARSET COLLATION EXPORT_SET INET6_ATON INET6_NTOA INET_ATON INET_NTOA IS_IPV4 IS_IPV6 IS_UUID
    JSON_COMPACT JSON_EQUALS JSON_EXISTS JSON_MERGE JSON_PRETTY JSON_QUERY MAKE_SET WEIGHT_STRING
    ABS ACOS ADDDATE ADDTIME ANY_VALUE ASCII ASIN ATAN ATAN2 BIN BIT_COUNT BIT_LENGTH CAST CEIL CEILING CHAR
    CHAR_LENGTH CHARACTER_LENGTH COALESCE CONCAT CONCAT_WS CONV CONVERT CONVERT_TZ COS COT CRC32 DATE DATE_ADD
    DATE_FORMAT DATE_SUB DATEDIFF DAY DAYNAME DAYOFMONTH DAYOFWEEK DAYOFYEAR DEGREES ELT EXP EXTRACT FIELD FIND_IN_SET
    FLOOR FORMAT FROM_BASE64 FROM_DAYS FROM_UNIXTIME GREATEST HEX HOUR IF IFNULL INSERT INSTR INTERVAL ISNULL
    JSON_ARRAY JSON_ARRAY_APPEND JSON_ARRAY_INSERT JSON_CONTAINS JSON_CONTAINS_PATH JSON_DEPTH JSON_EXTRACT JSON_INSERT
    JSON_KEYS JSON_LENGTH JSON_MERGE_PATCH JSON_MERGE_PRESERVE JSON_OBJECT JSON_OVERLAPS JSON_QUOTE JSON_REMOVE
    JSON_REPLACE JSON_SEARCH JSON_SET JSON_TYPE JSON_UNQUOTE JSON_VALID JSON_VALUE LAST_DAY LCASE LEAST LEFT LENGTH LN
    LOCATE LOG LOG10 LOG2 LOWER LPAD LTRIM MAKEDATE MAKETIME MD5 MICROSECOND MID MINUTE MOD MONTH MONTHNAME NULLIF OCT
    OCTET_LENGTH ORD PI POSITION POW POWER QUARTER QUOTE RADIANS REGEXP_INSTR REGEXP_LIKE REGEXP_REPLACE REGEXP_SUBSTR
    REPEAT REPLACE REVERSE RIGHT ROUND RPAD RTRIM SEC_TO_TIME SECOND SHA SHA1 SHA2 SIGN SIN SOUNDEX SPACE SQRT
    STR_TO_DATE STRCMP SUBDATE SUBSTR SUBSTRING SUBSTRING_INDEX SUBTIME TAN TIME TIME_FORMAT TIME_TO_SEC TIMEDIFF
    TIMESTAMP TIMESTAMPADD TIMESTAMPDIFF TO_BASE64 TO_DAYS TO_SECONDS TRIM TRUNCATE UCASE UNHEX UPPER WEEK WEEKDAY
    WEEKOFYEAR YEAR YEARWEEK
""")
# The pure functions that work alike whatever the sql_mode, and whose text keeps the collation of their arguments.
STEADY_FUNCTIONS: Final = word_set("""
    ABS CHAR_LENGTH COALESCE CONCAT FIND_IN_SET IFNULL INSTR JSON_CONTAINS JSON_EXTRACT JSON_UNQUOTE LEFT LENGTH LOCATE
    LOWER LTRIM MOD RIGHT RTRIM SUBSTR SUBSTRING TRIM UPPER
""")
# These need no parentheses.
BARE_FUNCTIONS: Final = word_set("""
    CURRENT_DATE CURRENT_TIME CURRENT_TIMESTAMP CURRENT_USER LOCALTIME LOCALTIMESTAMP UTC_DATE UTC_TIME UTC_TIMESTAMP
""")
CLOCK_FUNCTIONS: Final = (BARE_FUNCTIONS - {"CURRENT_USER"}) | word_set("CURDATE CURTIME NOW SYSDATE UNIX_TIMESTAMP")
SESSION_FUNCTIONS: Final = BARE_FUNCTIONS | word_set("""
    CONNECTION_ID CURDATE CURTIME DATABASE LAST_INSERT_ID NOW ROW_COUNT SCHEMA SESSION_USER SYSTEM_USER UNIX_TIMESTAMP
    USER VERSION AES_DECRYPT AES_ENCRYPT
""")
# A new value for each row, so they show duplicates even under DISTINCT.
VOLATILE_FUNCTIONS: Final = word_set("RAND SYSDATE UUID UUID_SHORT")
# These act each time they are evaluated, so they may appear only where no table is read.
ACTING_FUNCTIONS: Final = word_set("GET_LOCK IS_FREE_LOCK IS_USED_LOCK RELEASE_ALL_LOCKS RELEASE_LOCK SLEEP")
FUNCTIONS: Final = (
    AGGREGATES | WINDOW_FUNCTIONS | PURE_FUNCTIONS | SESSION_FUNCTIONS | VOLATILE_FUNCTIONS | ACTING_FUNCTIONS
) | {"GROUPING", "JSON_TABLE", "MATCH"}
# With a space before the parenthesis, these may name a stored function.
SPACE_SENSITIVE: Final = (AGGREGATES - {"AVG"}) | word_set("""
    ADDDATE CAST CURDATE CURTIME DATE_ADD DATE_SUB EXTRACT MID NOW POSITION SESSION_USER SUBDATE SUBSTR SUBSTRING
    SYSDATE SYSTEM_USER TRIM
""")

# Words that separate or stand for arguments inside these functions.
ARGUMENT_WORDS: Final = {
    "EXTRACT": word_set("FROM"),
    "GROUP_CONCAT": word_set("SEPARATOR"),
    "POSITION": word_set("IN"),
    "SUBSTR": word_set("FROM FOR"),
    "SUBSTRING": word_set("FROM FOR"),
    "TRIM": word_set("BOTH LEADING TRAILING FROM"),
}
UNITS: Final = word_set("""
    MICROSECOND SECOND MINUTE HOUR DAY WEEK MONTH QUARTER YEAR SECOND_MICROSECOND MINUTE_MICROSECOND MINUTE_SECOND
    HOUR_MICROSECOND HOUR_SECOND HOUR_MINUTE DAY_MICROSECOND DAY_SECOND DAY_MINUTE DAY_HOUR YEAR_MONTH
""")
FRAME_WORDS: Final = word_set("PARTITION ROWS RANGE UNBOUNDED PRECEDING FOLLOWING CURRENT ROW")

# The parts of information_schema that describe the schema, which is public.
CATALOGUE_TABLES: Final = word_set("""
    character_sets check_constraints collations columns engines key_column_usage parameters referential_constraints
    routines schemata statistics table_constraints tables triggers views
""")
# Their columns, but for statistics such as table_rows and cardinality, which depend on hidden rows.
CATALOGUE_COLUMNS: Final = word_set("""
    action_condition action_order action_orientation action_reference_new_row action_reference_new_table
    action_reference_old_row action_reference_old_table action_statement action_timing algorithm catalog_name
    character_maximum_length character_octet_length character_set_client character_set_name check_clause check_option
    collation collation_connection collation_name column_comment column_default column_key column_name column_type
    comment constraint_catalog constraint_name constraint_schema constraint_type create_options create_time created
    data_type database_collation datetime_precision default_character_set_name default_collate_name
    default_collation_name default_encryption definer delete_rule description dtd_identifier enforced engine
    event_manipulation event_object_catalog event_object_schema event_object_table expression external_language
    external_name extra generation_expression id ignored index_comment index_name index_schema index_type is_compiled
    is_default is_deterministic is_generated is_nullable is_system_time_period_end is_system_time_period_start
    is_updatable is_visible last_altered level match_option maxlen non_unique nullable numeric_precision numeric_scale
    ordinal_position packed pad_attribute parameter_mode parameter_name parameter_style position_in_unique_constraint
    privileges referenced_column_name referenced_table_name referenced_table_schema routine_body routine_catalog
    routine_comment routine_definition routine_name routine_schema routine_type row_format savepoints schema_comment
    schema_name security_type seq_in_index sortlen specific_catalog specific_name specific_schema sql_data_access
    sql_mode sql_path srs_id sub_part support table_catalog table_collation table_comment table_name table_schema
    table_type temporary transactions trigger_catalog trigger_name trigger_schema unique_constraint_catalog
    unique_constraint_name unique_constraint_schema update_rule version view_definition xa
""")
# Columns that a table can have although information_schema does not list them.
UNLISTED_COLUMNS: Final = word_set("_rowid db_row_id db_roll_ptr db_trx_id fts_doc_id my_row_id row_end row_start")
