-- What a visitor or a customer may write. Checkout, registration, reviews and the dashboard are not covered.

-- Rows that belong to whoever knows their key. A write's filter is a read, so it has to name that key.

GRANT INSERT, UPDATE (session_data, expire_date), DELETE ON django_session;
GRANT INSERT, UPDATE (value) ON thumbnail_kvstore;

-- The account

GRANT UPDATE (first_name, last_name, last_login) ON auth_user WHERE id = _MY_UID;
GRANT ALL ON address_useraddress WHERE user_id = _MY_UID;

-- Baskets. Logging in moves a visitor's lines into the customer's basket.

GRANT INSERT ON basket_basket WHERE status = 'Open' AND (owner_id IS NULL OR owner_id = _MY_UID);
GRANT UPDATE (status, date_merged) ON basket_basket WHERE id = _BASKET_ID OR owner_id = _MY_UID WITH CHECK (status = 'Merged');
GRANT ALL ON basket_line WHERE basket_id = _BASKET_ID OR basket_id IN (SELECT id FROM my_baskets);

-- Statistics

GRANT INSERT ON analytics_productrecord WHERE num_purchases = 0;
GRANT UPDATE (num_views, num_basket_additions) ON analytics_productrecord;
GRANT INSERT ON analytics_userrecord WHERE user_id = _MY_UID AND num_orders = 0;
GRANT UPDATE (num_product_views, num_basket_additions) ON analytics_userrecord WHERE user_id = _MY_UID;
GRANT INSERT ON analytics_userproductview WHERE user_id = _MY_UID;
GRANT INSERT ON analytics_usersearch WHERE user_id = _MY_UID;
