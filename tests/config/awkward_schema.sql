-- What both servers accept, written the way people write it; a comment's quote is harmless.
CREATE TABLE parents (
  id INTEGER UNSIGNED AUTO_INCREMENT PRIMARY KEY, # a comment
  `Code` CHAR(4) CHARACTER SET latin1 NOT NULL UNIQUE COMMENT 'it''s; (odd',
  `a``b` int,
  region SMALLINT,
  CONSTRAINT pair UNIQUE INDEX (CODE DESC, region) USING BTREE,
  CHECK (region > 0)
);

create table if not exists kinds (
  id serial,
  flag bool default true,
  tiny tinyint(3) unsigned,
  padded int(5) zerofill,
  medium mediumint default -1,
  amount numeric default 1.5,
  price dec(8, 2) default .5,
  ratio double precision default 1e-3,
  rough float,
  wide float(30),
  bits bit default b'1',
  letter char,
  legacy varchar(10) character set utf8 default _utf8'x',
  sorted varchar(10) collate utf8_unicode_ci,
  exact varchar(10) binary,
  raw varchar(10) character set binary,
  wide_name national varchar(5),
  story text(20000),
  bytes blob(100),
  mood enum('ok', 'it''s, (so)', "so ") not null default 'ok',
  tags set('a', 'b'),
  doc json,
  born year,
  day date default '2020-01-01',
  seen datetime(0),
  changed timestamp(3) not null default current_timestamp(3) on update current_timestamp(3),
  stamped datetime default now(),
  doubled int as (tiny * 2) stored,
  halved int generated always as (tiny div 2) virtual,
  hidden int invisible,
  place point
) engine = InnoDB, default character set = utf8mb4 collate = utf8mb4_unicode_ci comment = 'engine=MyISAM';

CREATE TABLE prefixes (
  folded VARCHAR(50) COLLATE utf8mb4_unicode_ci,
  whole VARCHAR(50) COLLATE utf8mb4_unicode_ci,
  general VARCHAR(50) COLLATE utf8mb4_general_ci,
  exact TEXT COLLATE utf8mb4_bin,
  bytes BLOB,
  UNIQUE KEY (folded(10)),
  UNIQUE KEY (whole(50)),
  UNIQUE KEY (general(10)),
  UNIQUE KEY (exact(10)),
  UNIQUE KEY (bytes(10)),
  FULLTEXT KEY (general)
);

CREATE TABLE children (
  id INT,
  parent_id INT UNSIGNED,
  code CHAR(4) CHARACTER SET latin1,
  region SMALLINT,
  KEY by_region (region),
  FOREIGN KEY named (PARENT_ID) REFERENCES parents (ID) ON UPDATE CASCADE ON DELETE SET NULL
);
ALTER TABLE children ADD PRIMARY KEY (id), ADD COLUMN nickname VARCHAR(9) AFTER id;
ALTER TABLE children MODIFY id INT AUTO_INCREMENT, AUTO_INCREMENT = 7;
ALTER TABLE children
  ADD CONSTRAINT by_pair FOREIGN KEY (code, region) REFERENCES parents (`Code`, region) ON DELETE CASCADE;
CREATE UNIQUE INDEX by_nickname ON children (nickname);
CREATE INDEX by_code ON children (code);
CREATE TABLE twins LIKE children;

CREATE TABLE loose (
  id INT NOT NULL,
  parent_id INT UNSIGNED,
  PRIMARY KEY (id),
  FOREIGN KEY (parent_id) REFERENCES parents (id)
) ENGINE=MyISAM;
CREATE TABLE merged (id INT NOT NULL, parent_id INT UNSIGNED, PRIMARY KEY (id), KEY (parent_id))
  ENGINE=MRG_MyISAM UNION=(loose);

CREATE TABLE gone (id INT);
DROP TABLE IF EXISTS gone, never_there;

CREATE VIEW names AS SELECT c.*, p.`Code` AS parent_code FROM children c JOIN parents AS p ON p.id = c.parent_id;
CREATE TRIGGER tidy BEFORE INSERT ON children FOR EACH ROW SET NEW.region = 1;
CREATE TABLE sliced (id INT, year INT, PRIMARY KEY (id, year), KEY (year), KEY (year, id), INDEX `By Id` (id DESC));
ALTER TABLE sliced PARTITION BY RANGE (year) (PARTITION early VALUES LESS THAN (2000), PARTITION late VALUES LESS THAN (2030));
ALTER TABLE sliced ADD PARTITION (PARTITION rest VALUES LESS THAN MAXVALUE);
