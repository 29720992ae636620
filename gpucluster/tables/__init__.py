"""Files in and out, and which columns are measurements. Nothing here knows of clustering."""
