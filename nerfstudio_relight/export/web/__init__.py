"""A scene as one web page that relights it. The page's own sources are in app/."""
