-- The storefront and the customer's account. Checkout, registration and the dashboard are not covered, so are refused.

-- Sessions and accounts

CREATE VIEW session_by_key AS SELECT * FROM django_session WHERE session_key = _SESSION_KEY;
CREATE VIEW account_logging_in AS SELECT * FROM auth_user WHERE email LIKE _LOGIN_PATTERN;
CREATE VIEW my_account AS SELECT * FROM auth_user WHERE id = _MY_UID;
CREATE VIEW my_permissions AS SELECT * FROM auth_user_user_permissions WHERE user_id = _MY_UID;
CREATE VIEW my_memberships AS SELECT * FROM auth_user_groups WHERE user_id = _MY_UID;
CREATE VIEW my_group_permissions AS
SELECT p.* FROM auth_group_permissions p JOIN auth_user_groups m ON m.group_id = p.group_id WHERE m.user_id = _MY_UID;
CREATE VIEW my_addresses AS SELECT * FROM address_useraddress WHERE user_id = _MY_UID;
CREATE VIEW my_notifications AS SELECT * FROM communication_notification WHERE recipient_id = _MY_UID;
CREATE VIEW my_stock_alerts AS SELECT * FROM customer_productalert WHERE user_id = _MY_UID;
CREATE VIEW my_wish_lists AS SELECT * FROM wishlists_wishlist WHERE owner_id = _MY_UID;
CREATE VIEW my_wishes AS
SELECT l.* FROM wishlists_line l JOIN wishlists_wishlist w ON w.id = l.wishlist_id WHERE w.owner_id = _MY_UID;

-- Reference data

CREATE VIEW permissions AS SELECT * FROM auth_permission;
CREATE VIEW content_types AS SELECT * FROM django_content_type;
CREATE VIEW sites AS SELECT * FROM django_site;
CREATE VIEW countries AS SELECT * FROM address_country;
CREATE VIEW page_sites AS SELECT * FROM django_flatpage_sites;
-- The 404 handler looks for a flat page before it asks who may see it, so this shop has none that needs a login.
CREATE VIEW pages AS SELECT * FROM django_flatpage;
CREATE VIEW thumbnail_by_key AS SELECT * FROM thumbnail_kvstore WHERE `key` = _THUMBNAIL_KEY;

-- The catalogue's structure. Offers are worked out from it, so it covers hidden products too, by id alone.

CREATE VIEW categories AS SELECT * FROM catalogue_category;
CREATE VIEW product_classes AS SELECT * FROM catalogue_productclass;
CREATE VIEW attributes AS SELECT * FROM catalogue_productattribute;
CREATE VIEW options AS SELECT * FROM catalogue_option;
CREATE VIEW class_options AS SELECT * FROM catalogue_productclass_options;
CREATE VIEW product_options AS SELECT * FROM catalogue_product_product_options;
CREATE VIEW product_outlines AS SELECT id, parent_id, product_class_id, is_public FROM catalogue_product;
CREATE VIEW product_categories AS SELECT * FROM catalogue_productcategory;
CREATE VIEW recommendations AS SELECT * FROM catalogue_productrecommendation;
CREATE VIEW ranges AS SELECT * FROM offer_range;
CREATE VIEW range_products AS SELECT * FROM offer_rangeproduct;
CREATE VIEW range_classes AS SELECT * FROM offer_range_classes;
CREATE VIEW range_categories AS SELECT * FROM offer_range_included_categories;
CREATE VIEW range_excluded_products AS SELECT * FROM offer_range_excluded_products;
CREATE VIEW range_excluded_categories AS SELECT * FROM offer_range_excluded_categories;

-- Products on sale. A variant is on sale only if its parent is too.

CREATE VIEW products AS SELECT * FROM catalogue_product WHERE is_public = 1 AND parent_id IS NULL;
CREATE VIEW product_stock AS
SELECT x.* FROM partner_stockrecord x JOIN catalogue_product p ON p.id = x.product_id
WHERE p.is_public = 1 AND p.parent_id IS NULL;
CREATE VIEW product_images AS
SELECT x.* FROM catalogue_productimage x JOIN catalogue_product p ON p.id = x.product_id
WHERE p.is_public = 1 AND p.parent_id IS NULL;
CREATE VIEW product_details AS
SELECT x.* FROM catalogue_productattributevalue x JOIN catalogue_product p ON p.id = x.product_id
WHERE p.is_public = 1 AND p.parent_id IS NULL;

CREATE VIEW variants AS
SELECT v.* FROM catalogue_product v JOIN catalogue_product p ON p.id = v.parent_id
WHERE v.is_public = 1 AND p.is_public = 1;
CREATE VIEW variant_stock AS
SELECT x.* FROM partner_stockrecord x JOIN catalogue_product v ON v.id = x.product_id
JOIN catalogue_product p ON p.id = v.parent_id WHERE v.is_public = 1 AND p.is_public = 1;
CREATE VIEW variant_images AS
SELECT x.* FROM catalogue_productimage x JOIN catalogue_product v ON v.id = x.product_id
JOIN catalogue_product p ON p.id = v.parent_id WHERE v.is_public = 1 AND p.is_public = 1;
CREATE VIEW variant_details AS
SELECT x.* FROM catalogue_productattributevalue x JOIN catalogue_product v ON v.id = x.product_id
JOIN catalogue_product p ON p.id = v.parent_id WHERE v.is_public = 1 AND p.is_public = 1;

-- Staff preview hidden products. They see no more of other people than a customer does.

CREATE VIEW staff_products AS
SELECT x.* FROM catalogue_product x, auth_user me WHERE me.id = _MY_UID AND me.is_staff = 1;
CREATE VIEW staff_stock AS
SELECT x.* FROM partner_stockrecord x, auth_user me WHERE me.id = _MY_UID AND me.is_staff = 1;
CREATE VIEW staff_images AS
SELECT x.* FROM catalogue_productimage x, auth_user me WHERE me.id = _MY_UID AND me.is_staff = 1;
CREATE VIEW staff_details AS
SELECT x.* FROM catalogue_productattributevalue x, auth_user me WHERE me.id = _MY_UID AND me.is_staff = 1;

-- Reviews: approved ones without a guest's address, and their authors by name

CREATE VIEW approved_reviews AS
SELECT id, product_id, score, title, body, user_id, name, homepage, status, code, total_votes, delta_votes, date_created
FROM reviews_productreview WHERE status = 1;
CREATE VIEW reviewer_names AS
SELECT u.id, u.first_name, u.last_name FROM auth_user u JOIN reviews_productreview r ON r.user_id = u.id
WHERE r.status = 1;
CREATE VIEW my_reviews AS SELECT * FROM reviews_productreview WHERE user_id = _MY_UID;
CREATE VIEW my_votes AS SELECT * FROM reviews_vote WHERE user_id = _MY_UID;

-- Site-wide offers, while they run

CREATE VIEW running_offers AS
SELECT o.*, c.*, b.* FROM offer_conditionaloffer o
JOIN offer_condition c ON c.id = o.condition_id JOIN offer_benefit b ON b.id = o.benefit_id
WHERE o.offer_type = 'Site' AND o.status = 'Open'
AND (o.start_datetime IS NULL OR o.start_datetime <= _NOW) AND (o.end_datetime IS NULL OR o.end_datetime >= _NOW);

-- A customer's baskets. A product stays visible to whoever has it in a basket, even once it is withdrawn.

CREATE VIEW my_baskets AS SELECT * FROM basket_basket WHERE owner_id = _MY_UID;
CREATE VIEW my_basket_lines AS
SELECT l.*, p.*, s.* FROM basket_line l JOIN basket_basket b ON b.id = l.basket_id
JOIN catalogue_product p ON p.id = l.product_id JOIN partner_stockrecord s ON s.id = l.stockrecord_id
WHERE b.owner_id = _MY_UID;
CREATE VIEW my_basket_options AS
SELECT x.* FROM basket_lineattribute x JOIN basket_line l ON l.id = x.line_id
JOIN basket_basket b ON b.id = l.basket_id WHERE b.owner_id = _MY_UID;
CREATE VIEW my_basket_vouchers AS
SELECT x.*, v.* FROM basket_basket_vouchers x JOIN voucher_voucher v ON v.id = x.voucher_id
JOIN basket_basket b ON b.id = x.basket_id WHERE b.owner_id = _MY_UID;
CREATE VIEW my_basket_parents AS
SELECT x.* FROM catalogue_product x JOIN catalogue_product v ON v.parent_id = x.id
JOIN basket_line l ON l.product_id = v.id JOIN basket_basket b ON b.id = l.basket_id WHERE b.owner_id = _MY_UID;
CREATE VIEW my_basket_stock AS
SELECT x.* FROM partner_stockrecord x JOIN basket_line l ON l.product_id = x.product_id
JOIN basket_basket b ON b.id = l.basket_id WHERE b.owner_id = _MY_UID;
CREATE VIEW my_basket_images AS
SELECT x.* FROM catalogue_productimage x JOIN basket_line l ON l.product_id = x.product_id
JOIN basket_basket b ON b.id = l.basket_id WHERE b.owner_id = _MY_UID;

-- The same for a visitor

CREATE VIEW guest_basket AS SELECT * FROM basket_basket WHERE id = _BASKET_ID;
CREATE VIEW guest_basket_lines AS
SELECT l.*, p.*, s.* FROM basket_line l
JOIN catalogue_product p ON p.id = l.product_id JOIN partner_stockrecord s ON s.id = l.stockrecord_id
WHERE l.basket_id = _BASKET_ID;
CREATE VIEW guest_basket_options AS
SELECT x.* FROM basket_lineattribute x JOIN basket_line l ON l.id = x.line_id WHERE l.basket_id = _BASKET_ID;
CREATE VIEW guest_basket_vouchers AS
SELECT x.*, v.* FROM basket_basket_vouchers x JOIN voucher_voucher v ON v.id = x.voucher_id
WHERE x.basket_id = _BASKET_ID;
CREATE VIEW guest_basket_parents AS
SELECT x.* FROM catalogue_product x JOIN catalogue_product v ON v.parent_id = x.id
JOIN basket_line l ON l.product_id = v.id WHERE l.basket_id = _BASKET_ID;
CREATE VIEW guest_basket_stock AS
SELECT x.* FROM partner_stockrecord x JOIN basket_line l ON l.product_id = x.product_id WHERE l.basket_id = _BASKET_ID;
CREATE VIEW guest_basket_images AS
SELECT x.* FROM catalogue_productimage x JOIN basket_line l ON l.product_id = x.product_id
WHERE l.basket_id = _BASKET_ID;

-- A customer's orders, without the staff's notes on them

CREATE VIEW my_orders AS SELECT * FROM order_order WHERE user_id = _MY_UID;
CREATE VIEW my_order_lines AS
SELECT x.* FROM order_line x JOIN order_order o ON o.id = x.order_id WHERE o.user_id = _MY_UID;
CREATE VIEW my_order_options AS
SELECT x.* FROM order_lineattribute x JOIN order_line l ON l.id = x.line_id
JOIN order_order o ON o.id = l.order_id WHERE o.user_id = _MY_UID;
CREATE VIEW my_order_discounts AS
SELECT x.* FROM order_orderdiscount x JOIN order_order o ON o.id = x.order_id WHERE o.user_id = _MY_UID;
CREATE VIEW my_order_surcharges AS
SELECT x.* FROM order_surcharge x JOIN order_order o ON o.id = x.order_id WHERE o.user_id = _MY_UID;
CREATE VIEW my_order_addresses AS
SELECT x.* FROM order_shippingaddress x JOIN order_order o ON o.shipping_address_id = x.id WHERE o.user_id = _MY_UID;
CREATE VIEW my_ordered_products AS
SELECT x.* FROM catalogue_product x JOIN order_line l ON l.product_id = x.id
JOIN order_order o ON o.id = l.order_id WHERE o.user_id = _MY_UID;
