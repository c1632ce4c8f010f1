"""Water and steam by IAPWS-IF97, as functions for equations."""
