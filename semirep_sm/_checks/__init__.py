"""The checks that every summary passes through, and the advice that follows from them."""
