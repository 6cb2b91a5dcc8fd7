from typing import Any

from sqlalchemy import select

from shop.catalog import Product, Session

CENTS_PER_KILOGRAM = 450


def quote(sku: str, quantity: int, email: str) -> dict[str, Any]:
    with Session() as session:
        product = session.scalars(select(Product).where(Product.sku == sku)).one()
        grams = product.weight_grams * quantity
    return {"cents": grams * CENTS_PER_KILOGRAM // 1000, "send_to": email}
