"""What is asked (Scenario, Hardware), what is answered (Design), and how an answer is scored."""
