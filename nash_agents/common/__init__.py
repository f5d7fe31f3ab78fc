"""What other packages may import too: networks, SOAP, storage and checked settings."""
