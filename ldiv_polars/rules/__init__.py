"""What makes a cluster valid, whether a table can meet that, and which factor is proven."""
