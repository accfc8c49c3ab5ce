-- Rows that belong to whoever knows their key. A write's filter is a read, so it has to name that key.

GRANT INSERT, UPDATE (session_data, expire_date), DELETE ON django_session;
GRANT INSERT, UPDATE (value), DELETE ON thumbnail_kvstore;

-- The account. Anyone may register, with no rights.

-- accept escalation: Oscar shares a wish list with an address, and does not confirm addresses
GRANT INSERT ON auth_user WHERE is_staff = 0 AND is_superuser = 0;
-- accept escalation: likewise
GRANT UPDATE (first_name, last_name, email, password, last_login), DELETE ON auth_user WHERE id = _MY_UID;
GRANT ALL ON address_useraddress WHERE user_id = _MY_UID;
GRANT UPDATE (location, date_read), DELETE ON communication_notification WHERE recipient_id = _MY_UID;
GRANT INSERT ON communication_email WHERE user_id = _MY_UID;
GRANT INSERT ON communication_email WHERE user_id IN (SELECT id FROM account_like_email);

-- Closing an account. Django first takes the owner off many rows, and then deletes them by id, when they are nobody's.

GRANT UPDATE (user_id) ON communication_email WHERE user_id = _CLOSING WITH CHECK (user_id IS NULL);
GRANT UPDATE (user_id) ON customer_productalert WHERE user_id = _CLOSING WITH CHECK (user_id IS NULL);
GRANT UPDATE (user_id) ON reviews_productreview WHERE user_id = _CLOSING WITH CHECK (user_id IS NULL);
GRANT UPDATE (user_id) ON voucher_voucherapplication WHERE user_id = _CLOSING WITH CHECK (user_id IS NULL);
GRANT UPDATE (user_id) ON order_ordernote WHERE user_id = _CLOSING WITH CHECK (user_id IS NULL);
GRANT UPDATE (user_id) ON order_order WHERE user_id = _CLOSING WITH CHECK (user_id IS NULL);
GRANT UPDATE (owner_id) ON basket_basket WHERE owner_id = _CLOSING WITH CHECK (owner_id IS NULL);
GRANT UPDATE (basket_id) ON order_order WHERE _CLOSING = _MY_UID AND basket_id IN (SELECT id FROM my_baskets)
  WITH CHECK (basket_id IS NULL);
GRANT DELETE ON communication_email WHERE _CLOSING = _MY_UID AND user_id IS NULL;
GRANT DELETE ON customer_productalert WHERE _CLOSING = _MY_UID AND user_id IS NULL;
GRANT DELETE ON reviews_productreview WHERE _CLOSING = _MY_UID AND user_id IS NULL;
GRANT DELETE ON voucher_voucherapplication WHERE _CLOSING = _MY_UID AND user_id IS NULL;
GRANT DELETE ON order_ordernote WHERE _CLOSING = _MY_UID AND user_id IS NULL;
GRANT DELETE ON basket_basket WHERE _CLOSING = _MY_UID AND owner_id IS NULL;
GRANT DELETE ON analytics_userrecord WHERE user_id = _CLOSING;
GRANT DELETE ON analytics_userproductview WHERE user_id = _CLOSING;
GRANT DELETE ON analytics_usersearch WHERE user_id = _CLOSING;
GRANT DELETE ON auth_user_groups WHERE user_id = _CLOSING;
GRANT DELETE ON auth_user_user_permissions WHERE user_id = _CLOSING;
GRANT DELETE ON basket_basket_vouchers, basket_line, basket_lineattribute, reviews_vote WHERE _CLOSING = _MY_UID;

-- Baskets and wish lists. Logging in moves a visitor's lines into the customer's basket.

GRANT INSERT ON basket_basket WHERE owner_id IS NULL OR owner_id = _MY_UID;
GRANT UPDATE (status, date_merged, date_submitted) ON basket_basket WHERE owner_id = _MY_UID OR id = _BASKET_ID;
-- accept escalation: the product is visible already, and so is its parent
GRANT ALL ON basket_line WHERE basket_id IN (SELECT id FROM my_baskets) AND product_id IN (SELECT id FROM products);
GRANT ALL ON basket_lineattribute WHERE line_id IN (SELECT id FROM my_basket_lines);
-- accept escalation: a grant cannot ask whether the request has given the voucher's code
GRANT INSERT, DELETE ON basket_basket_vouchers WHERE basket_id IN (SELECT id FROM my_baskets);
GRANT ALL ON wishlists_wishlist WHERE owner_id = _MY_UID;
GRANT ALL ON wishlists_wishlistsharedemail WHERE wishlist_id IN (SELECT id FROM my_wish_lists);
-- accept escalation: the product is visible already, and so is its parent
GRANT ALL ON wishlists_line WHERE wishlist_id IN (SELECT id FROM my_wish_lists)
  AND (product_id IS NULL OR product_id IN (SELECT id FROM products));

-- Checkout.

GRANT INSERT ON order_shippingaddress WHERE EXISTS (SELECT 1 FROM my_account);
GRANT INSERT ON order_order WHERE user_id = _MY_UID AND status = 'Pending' AND billing_address_id IS NULL
  AND (shipping_address_id IS NULL OR shipping_address_id IN (SELECT id FROM unclaimed_addresses));
GRANT UPDATE (analytics_tracked) ON order_order WHERE user_id = _MY_UID;
GRANT INSERT ON order_line WHERE order_id IN (SELECT id FROM my_orders WHERE status = 'Pending')
  AND product_id IN (SELECT id FROM products);
GRANT INSERT ON order_lineprice WHERE order_id IN (SELECT id FROM my_orders WHERE status = 'Pending');
GRANT INSERT ON order_orderdiscount WHERE order_id IN (SELECT id FROM my_orders WHERE status = 'Pending');
GRANT INSERT ON order_communicationevent WHERE order_id IN (SELECT id FROM my_orders);
GRANT INSERT ON order_lineattribute WHERE line_id IN (SELECT id FROM my_order_lines);
GRANT INSERT ON order_orderlinediscount WHERE line_id IN (SELECT id FROM my_order_lines);
GRANT INSERT ON voucher_voucherapplication WHERE user_id = _MY_UID;
GRANT UPDATE (num_basket_additions, num_orders, total_discount) ON voucher_voucher;
GRANT UPDATE (num_applications, num_orders, total_discount, status) ON offer_conditionaloffer
  WHERE id IN (SELECT id FROM offers) AND EXISTS (SELECT 1 FROM my_account)
  WITH CHECK (status IN ('Open', 'Consumed'));
GRANT UPDATE (num_allocated) ON partner_stockrecord WHERE product_id IN (SELECT product_id FROM my_order_lines);
GRANT INSERT, UPDATE (status, date_closed) ON partner_stockalert WHERE stockrecord_id IN (SELECT id FROM stock);

-- Those who wait for a product

GRANT INSERT ON customer_productalert WHERE user_id IS NULL AND status = 'Unconfirmed';
GRANT UPDATE (status, date_confirmed, date_cancelled) ON customer_productalert WHERE user_id IS NULL;
GRANT ALL ON customer_productalert WHERE user_id = _MY_UID;
GRANT UPDATE (status, date_closed) ON customer_productalert WHERE id IN (SELECT id FROM due_alerts)
  WITH CHECK (status = 'Closed');
GRANT INSERT ON communication_notification WHERE recipient_id IN (SELECT user_id FROM due_alerts);
GRANT INSERT ON communication_email WHERE user_id IN (SELECT user_id FROM due_alerts);

-- Reviews and votes, and the totals that follow from them

GRANT INSERT ON reviews_productreview WHERE user_id IS NULL OR user_id = _MY_UID;
GRANT INSERT ON reviews_vote WHERE user_id = _MY_UID;
GRANT UPDATE (total_votes, delta_votes) ON reviews_productreview WHERE status = 1;
GRANT UPDATE (rating, date_updated) ON catalogue_product;

-- Statistics

GRANT INSERT, UPDATE (num_views, num_basket_additions, num_purchases) ON analytics_productrecord;
GRANT INSERT, UPDATE ON analytics_userrecord WHERE user_id = _MY_UID;
GRANT INSERT ON analytics_userproductview WHERE user_id = _MY_UID;
GRANT INSERT ON analytics_usersearch WHERE user_id = _MY_UID;

-- The dashboard. Oscar asks only for view_order before it changes an order.

GRANT INSERT, UPDATE ON catalogue_product WHERE EXISTS (SELECT 1 FROM my_rights WHERE codename = 'change_product');
GRANT ALL ON partner_stockrecord, partner_stockalert, catalogue_productimage,
  catalogue_productattributevalue, catalogue_productattributevalue_value_multi_option, catalogue_productcategory,
  catalogue_productrecommendation, catalogue_product_product_options
  WHERE EXISTS (SELECT 1 FROM my_rights WHERE codename = 'change_product');
GRANT DELETE ON basket_line, basket_lineattribute
  WHERE EXISTS (SELECT 1 FROM my_rights WHERE codename = 'change_product');
GRANT INSERT, UPDATE ON catalogue_category WHERE EXISTS (SELECT 1 FROM my_rights WHERE codename = 'change_category');
GRANT INSERT, UPDATE ON order_order, order_line, order_shippingaddress, order_orderstatuschange, order_shippingevent,
  order_shippingeventquantity, order_paymentevent, order_paymenteventquantity
  WHERE EXISTS (SELECT 1 FROM my_rights WHERE codename = 'view_order');
GRANT ALL ON order_ordernote WHERE EXISTS (SELECT 1 FROM my_rights WHERE codename = 'view_order');
GRANT UPDATE ON reviews_productreview WHERE EXISTS (SELECT 1 FROM my_rights WHERE codename = 'change_productreview');
GRANT ALL ON * WHERE EXISTS (SELECT 1 FROM superuser);
