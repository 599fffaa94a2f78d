"""Small tools that every layer uses. They know no physics."""
