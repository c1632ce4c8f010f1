"""The Kalman filter that estimates a dynamic plant when diagnosis is on."""
