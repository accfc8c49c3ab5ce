-- Django's own needs, after what `blockaid init` writes

GRANT SELECT ON django_content_type, auth_permission, django_site;
CREATE VIEW session_by_key AS SELECT * FROM django_session WHERE session_key = _SESSION_KEY;
CREATE VIEW my_account AS SELECT * FROM auth_user WHERE id = _MY_UID;
CREATE VIEW account_like_email AS SELECT * FROM auth_user WHERE email LIKE _LOGIN_PATTERN;
CREATE VIEW my_user_permissions AS SELECT * FROM auth_user_user_permissions WHERE user_id = _MY_UID;
CREATE VIEW my_memberships AS SELECT * FROM auth_user_groups WHERE user_id = _MY_UID;
CREATE VIEW my_group_permissions AS
  SELECT * FROM auth_group_permissions WHERE group_id IN (SELECT group_id FROM my_memberships);
CREATE VIEW my_admin_actions AS SELECT * FROM django_admin_log WHERE user_id = _MY_UID;

-- Whether a name or a number is taken

CREATE VIEW email_taken AS SELECT id FROM auth_user WHERE email LIKE _WANTED_EMAIL;
CREATE VIEW username_taken AS SELECT id, username FROM auth_user WHERE username = _USERNAME;
-- accept countable-key: a key alone opens no list, since one that is shared also asks for the address
CREATE VIEW wish_list_key_taken AS SELECT id, `key` FROM wishlists_wishlist WHERE `key` = _WISH_LIST_KEY;
CREATE VIEW order_number_taken AS SELECT number FROM order_order WHERE number = _ORDER_NUMBER;

-- Reference data. Oscar's 404 page looks for a flat page before it asks who may see it, so none here needs a login.

GRANT SELECT ON address_country, django_flatpage, django_flatpage_sites, communication_communicationeventtype,
  order_shippingeventtype, order_paymenteventtype, payment_sourcetype, partner_partner;
CREATE VIEW thumbnail_by_key AS SELECT * FROM thumbnail_kvstore WHERE `key` = _THUMBNAIL_KEY;

-- The catalogue's structure. Offers are worked out from it, so it covers hidden products too, by id alone.

GRANT SELECT ON catalogue_category, catalogue_productcategory, catalogue_productclass, catalogue_productattribute,
  catalogue_option, catalogue_productclass_options, catalogue_product_product_options, catalogue_attributeoption,
  catalogue_attributeoptiongroup, catalogue_productrecommendation, offer_range, offer_rangeproduct, offer_range_classes,
  offer_range_included_categories, offer_range_excluded_products, offer_range_excluded_categories,
  offer_conditionaloffer_combinations;
CREATE VIEW product_outlines AS SELECT id, parent_id, product_class_id, is_public FROM catalogue_product;

-- A user's own things

GRANT SELECT ON address_useraddress WHERE user_id = _MY_UID;
GRANT SELECT ON communication_email WHERE user_id = _MY_UID;
GRANT SELECT ON communication_notification WHERE recipient_id = _MY_UID OR sender_id = _MY_UID;
GRANT SELECT ON analytics_userrecord WHERE user_id = _MY_UID;
GRANT SELECT ON analytics_userproductview WHERE user_id = _MY_UID;
GRANT SELECT ON analytics_usersearch WHERE user_id = _MY_UID;
GRANT SELECT ON payment_bankcard WHERE user_id = _MY_UID;
GRANT SELECT ON partner_partner_users WHERE user_id = _MY_UID;
GRANT SELECT ON order_ordernote WHERE user_id = _MY_UID;
GRANT SELECT ON offer_rangeproductfileupload WHERE uploaded_by_id = _MY_UID;

CREATE VIEW my_baskets AS SELECT * FROM basket_basket WHERE owner_id = _MY_UID OR id = _BASKET_ID;
CREATE VIEW my_basket_lines AS SELECT * FROM basket_line WHERE basket_id IN (SELECT id FROM my_baskets);
GRANT SELECT ON basket_lineattribute WHERE line_id IN (SELECT id FROM my_basket_lines);

-- Orders, without the staff's notes on them

CREATE VIEW my_orders AS SELECT * FROM order_order WHERE user_id = _MY_UID;
CREATE VIEW ordered_baskets AS SELECT id, basket_id FROM order_order WHERE basket_id IN (SELECT id FROM my_baskets);
CREATE VIEW my_order_lines AS SELECT * FROM order_line WHERE order_id IN (SELECT id FROM my_orders);
GRANT SELECT ON order_lineattribute WHERE line_id IN (SELECT id FROM my_order_lines);
GRANT SELECT ON order_shippingeventquantity WHERE line_id IN (SELECT id FROM my_order_lines);
GRANT SELECT ON order_shippingevent WHERE order_id IN (SELECT id FROM my_orders);
GRANT SELECT ON order_orderdiscount WHERE order_id IN (SELECT id FROM my_orders);
GRANT SELECT ON payment_source WHERE order_id IN (SELECT id FROM my_orders);
GRANT SELECT ON order_surcharge WHERE order_id IN (SELECT id FROM my_orders);
GRANT SELECT ON order_shippingaddress WHERE id IN (SELECT shipping_address_id FROM my_orders);
CREATE VIEW unclaimed_addresses AS SELECT id FROM order_shippingaddress a  -- as one is while its order is placed
  WHERE NOT EXISTS (SELECT 1 FROM order_order WHERE shipping_address_id = a.id);
CREATE VIEW sales AS SELECT id, product_id, num_purchases FROM analytics_productrecord  -- an order adds to the count
  WHERE product_id IN (SELECT product_id FROM my_order_lines);

-- Wish lists: one's own, public ones, and those shared with one's address

CREATE VIEW my_wish_lists AS SELECT * FROM wishlists_wishlist WHERE owner_id = _MY_UID;
CREATE VIEW wish_list_shares AS SELECT * FROM wishlists_wishlistsharedemail
  WHERE wishlist_id IN (SELECT id FROM my_wish_lists) OR email IN (SELECT email FROM my_account);
CREATE VIEW open_wish_lists AS SELECT * FROM wishlists_wishlist
  WHERE visibility = 'Public' OR visibility = 'Shared' AND id IN (SELECT wishlist_id FROM wish_list_shares);
CREATE VIEW wishes AS SELECT * FROM wishlists_line
  WHERE wishlist_id IN (SELECT id FROM my_wish_lists) OR wishlist_id IN (SELECT id FROM open_wish_lists);
CREATE VIEW wishers AS SELECT id, username FROM auth_user WHERE id IN (SELECT owner_id FROM open_wish_lists);

-- Products. A variant is on sale only if its parent is too. One that is withdrawn stays visible to whoever has it in a
-- basket, an order or a wish list.

CREATE VIEW on_sale AS SELECT * FROM catalogue_product
  WHERE is_public = 1 AND (parent_id IS NULL OR parent_id IN (SELECT id FROM product_outlines WHERE is_public = 1));
CREATE VIEW kept AS SELECT * FROM catalogue_product
  WHERE id IN (SELECT product_id FROM my_basket_lines) OR id IN (SELECT product_id FROM my_order_lines)
  OR id IN (SELECT product_id FROM wishes WHERE wishlist_id IN (SELECT id FROM my_wish_lists));
CREATE VIEW products AS SELECT * FROM catalogue_product
  WHERE id IN (SELECT id FROM on_sale) OR id IN (SELECT id FROM kept) OR id IN (SELECT parent_id FROM kept);
CREATE VIEW stock AS SELECT * FROM partner_stockrecord WHERE product_id IN (SELECT id FROM products);
GRANT SELECT ON catalogue_productimage WHERE product_id IN (SELECT id FROM products);
GRANT SELECT ON catalogue_productattributevalue WHERE product_id IN (SELECT id FROM products);
GRANT SELECT ON partner_stockalert WHERE stockrecord_id IN (SELECT id FROM stock);

-- Those who wait for a product. A visitor gets an alert's key by mail.

CREATE VIEW my_alerts AS SELECT * FROM customer_productalert WHERE user_id = _MY_UID;
CREATE VIEW alert_by_key AS SELECT * FROM customer_productalert WHERE `key` = _ALERT_KEY;
CREATE VIEW alerts_of_email AS SELECT * FROM customer_productalert WHERE email LIKE _WANTED_EMAIL;
CREATE VIEW due_alerts AS SELECT * FROM customer_productalert WHERE status = 'Active'
  AND (product_id = _RESTOCKED OR product_id IN (SELECT parent_id FROM product_outlines WHERE id = _RESTOCKED));

-- Reviews: approved ones without a guest's address, their authors by name, and their votes without the voters

CREATE VIEW approved_reviews AS
  SELECT id, product_id, score, title, body, user_id, name, homepage, status, code, total_votes, delta_votes,
  date_created FROM reviews_productreview WHERE status = 1;
CREATE VIEW reviewers AS SELECT id, first_name, last_name FROM auth_user
  WHERE id IN (SELECT user_id FROM approved_reviews);
CREATE VIEW votes AS SELECT id, review_id, delta FROM reviews_vote WHERE review_id IN (SELECT id FROM approved_reviews);
CREATE VIEW my_reviews AS SELECT * FROM reviews_productreview WHERE user_id = _MY_UID;
GRANT SELECT ON reviews_vote WHERE user_id = _MY_UID OR review_id IN (SELECT id FROM my_reviews);

-- Offers: site-wide ones while they run, and those of a voucher whose code the user has given

CREATE VIEW voucher_by_code AS SELECT * FROM voucher_voucher WHERE code = _VOUCHER_CODE;
CREATE VIEW basket_vouchers AS SELECT * FROM basket_basket_vouchers WHERE basket_id IN (SELECT id FROM my_baskets);
CREATE VIEW my_vouchers AS SELECT * FROM voucher_voucher WHERE id IN (SELECT voucher_id FROM basket_vouchers);
CREATE VIEW voucher_offers AS SELECT * FROM voucher_voucher_offers WHERE voucher_id IN (SELECT id FROM my_vouchers);
CREATE VIEW spent_vouchers AS SELECT voucher_id FROM voucher_voucherapplication
  WHERE voucher_id IN (SELECT id FROM voucher_voucher WHERE `usage` = 'Single use');
GRANT SELECT ON voucher_voucherapplication WHERE user_id = _MY_UID;
CREATE VIEW offers AS SELECT * FROM offer_conditionaloffer
  WHERE offer_type = 'Site' AND status = 'Open'
    AND (start_datetime IS NULL OR start_datetime <= _NOW) AND (end_datetime IS NULL OR end_datetime >= _NOW)
  OR id IN (SELECT conditionaloffer_id FROM voucher_offers);
GRANT SELECT ON offer_condition WHERE id IN (SELECT condition_id FROM offers);
GRANT SELECT ON offer_benefit WHERE id IN (SELECT benefit_id FROM offers);

-- Staff preview hidden products, and see the figures on the dashboard's first page. Its count of customers reads their
-- accounts.

CREATE VIEW staff AS SELECT id FROM my_account WHERE is_staff = 1;
GRANT SELECT ON catalogue_product, partner_stockrecord, catalogue_productimage, catalogue_productattributevalue,
  partner_stockalert, basket_basket, offer_conditionaloffer WHERE EXISTS (SELECT 1 FROM staff);
CREATE VIEW order_figures AS SELECT id, user_id, status, total_incl_tax, date_placed FROM order_order
  WHERE EXISTS (SELECT 1 FROM staff);
CREATE VIEW line_figures AS SELECT id, order_id FROM order_line WHERE EXISTS (SELECT 1 FROM staff);
CREATE VIEW voucher_figures AS SELECT id, end_datetime FROM voucher_voucher WHERE EXISTS (SELECT 1 FROM staff);
CREATE VIEW customers AS
  SELECT id, last_login, is_superuser, username, first_name, last_name, email, is_staff, is_active, date_joined
  FROM auth_user WHERE id IN (SELECT user_id FROM order_figures);

-- The permissions that this shop gives out. The rest of the dashboard is for superusers.

CREATE VIEW my_rights AS SELECT id, codename FROM auth_permission
  WHERE id IN (SELECT permission_id FROM my_user_permissions) OR id IN (SELECT permission_id FROM my_group_permissions);
GRANT SELECT ON order_order, order_line, order_lineattribute, order_lineprice, order_orderdiscount,
  order_orderlinediscount, order_surcharge, order_shippingaddress, order_billingaddress, order_ordernote,
  order_orderstatuschange, order_communicationevent, order_shippingevent, order_shippingeventquantity,
  order_paymentevent, order_paymenteventquantity, payment_source, payment_transaction
  WHERE EXISTS (SELECT 1 FROM my_rights WHERE codename = 'view_order');
GRANT SELECT ON voucher_voucher WHERE id IN (SELECT voucher_id FROM order_orderdiscount)
  AND EXISTS (SELECT 1 FROM my_rights WHERE codename = 'view_order');
GRANT SELECT ON basket_line, basket_lineattribute  -- which go when their stock record is deleted
  WHERE EXISTS (SELECT 1 FROM my_rights WHERE codename = 'change_product');
GRANT SELECT ON reviews_productreview WHERE EXISTS (SELECT 1 FROM my_rights WHERE codename = 'view_productreview');

-- A superuser sees all but credentials. Saved mails hold links that reset passwords.

CREATE VIEW superuser AS SELECT id FROM my_account WHERE is_superuser = 1;
GRANT SELECT ON * EXCEPT (auth_user, django_session, communication_email) WHERE EXISTS (SELECT 1 FROM superuser);
CREATE VIEW accounts AS
  SELECT id, last_login, is_superuser, username, first_name, last_name, email, is_staff, is_active, date_joined
  FROM auth_user WHERE EXISTS (SELECT 1 FROM superuser);
