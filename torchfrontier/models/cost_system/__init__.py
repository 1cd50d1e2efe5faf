"""A translog cost function with its share equations (Emvalomatis 2009, §2.4.2 and §2.5)."""
